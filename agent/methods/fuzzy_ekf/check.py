"""What `check` says of the `fuzzy-ekf` method."""

from agent.methods.fuzzy_ekf.design import FuzzyEkfDesign


def explain(design: FuzzyEkfDesign) -> list[str]:
    ruled = {name for rule in design.all_rules for name in rule.then}
    return [
        "Rules on the residuals:",
        *(f"  {rule}" for rule in design.all_rules),
        *(f"  {name} moves no residual, so it cannot be detected." for name in design.suspects if name not in ruled),
    ]
