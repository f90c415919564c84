"""What `check` says of the `thesis` method."""

from agent.methods.thesis.design import ThesisDesign


def explain(design: ThesisDesign) -> list[str]:
    return []
