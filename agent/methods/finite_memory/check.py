"""What `check` says of the `finite-memory` method."""

from agent.methods.finite_memory.design import FiniteMemoryDesign


def explain(design: FiniteMemoryDesign) -> list[str]:
    settings, roles = design.settings, design.roles
    return [
        f"A window of {settings.window} samples, smoothed by differences of order {settings.difference}"
        + (", with edges preserved." if settings.edge_preserving else "."),
        f"Dedicated observers: the inputs and one of {', '.join(roles.outputs)}.",
        f"Generalised observers: all but one of {', '.join(roles.tags)}.",
        f"Estimates that can be written: {', '.join(design.estimated)}.",
    ]
