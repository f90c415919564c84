"""What `check` says of the `fuzzy-ekf` method."""

from agent.methods.fuzzy_ekf.design import FuzzyEkfDesign
from agent.methods.fuzzy_ekf.rules import NOT_SMALL, SMALL


def explain(design: FuzzyEkfDesign) -> list[str]:
    lines = ["Rules on the residuals, derived from the model:"]
    for suspect, rule in zip(design.suspects, design.rules, strict=True):
        terms = [
            f"{tag} is {'small' if term == SMALL else 'not small'}"
            for tag, term in zip(design.roles.outputs, rule, strict=True)
            if term in (SMALL, NOT_SMALL)
        ]
        if (rule == SMALL).all():
            lines.append(f"  {suspect} moves no residual, so it cannot be detected.")
        else:
            lines.append(f"  If {' and '.join(terms) or 'any residual is not small'}, try {suspect}.")
    return lines
