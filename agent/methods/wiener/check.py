"""What `check` says of the `wiener` method."""

import numpy as np

from agent.durations import format_duration
from agent.methods.wiener.design import WienerDesign

_WORTH_USING = 1.02  # the factor on the error without an output
_LISTED_OUTPUTS = 6


def explain(design: WienerDesign) -> list[str]:
    """Each fault's delay and limit, and the outputs from the most useful to the least."""
    lines = []
    for index, name in enumerate(design.suspects):
        if not design.kernels[index].any():
            lines.append(f"{name} shows in no output, so it is not checked.")
            continue
        delay, loss = design.delays[index], design.loss[index]
        late = f"{format_duration(delay * design.period_s)} late" if delay else "at once"
        fades = "" if design.signatures[-1, index, index] > 0.99 else " A lasting fault fades from it."
        lines.append(f"{name}: estimated {late}, with an alarm beyond {design.limits[index]:.2g}.{fades}")
        ranked = [
            f"{design.roles.outputs[output]} ({design.worth[index, output]:.0%} alone, error x{loss[output]:.2f} "
            "without)"
            for output in np.argsort(-loss, kind="stable")[:_LISTED_OUTPUTS]
            if loss[output] >= min(_WORTH_USING, loss.max())
        ]
        lines.append(f"  Outputs worth using: {', '.join(ranked)}.")
    return lines
