"""What `check` says of the `residual-model` method."""

from agent.methods.residual_model.design import ResidualModelDesign
from agent.methods.residual_model.ellipses import planes


def explain(design: ResidualModelDesign) -> list[str]:
    outputs = len(design.roles.outputs)
    states = len(design.observer.start)
    count = len(design.observer.watched)
    case = "square" if outputs == states else "non-square"
    return [
        f"{outputs} outputs and {states} states ({case}), with {len(planes(outputs))} elliptical limits.",
        f"Modes: {count} single, {count * (count - 1) // 2} double, false alarm and unknown.",
        *(
            f"A fault of {name} is reported as {other}, which has the same effect."
            if other
            else f"A fault of {name} cannot be observed."
            for name, other in design.stand_ins.items()
        ),
    ]
