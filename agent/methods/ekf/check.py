"""What `check` says of the `ekf` method."""

from collections.abc import Sequence

from agent.methods.ekf.design import EkfDesign
from agent.methods.ekf.filter import FaultModel


def explain(design: EkfDesign) -> list[str]:
    plant = FaultModel(design.equations, design.roles, design.period_s)
    lines = [f"Variant: {design.variant}, with {len(design.hypotheses)} filters."]
    for hypothesis in design.hypotheses:
        if hypothesis.faults[0] in plant.tags:
            continue
        parts = plant.decomposition(hypothesis.faults)
        lines += [
            f"Filter for {', '.join(hypothesis.faults)}:",
            f"  precedence order: {_order(parts.blocks)}",
            f"  with the measurements torn: {_order(parts.torn_blocks)}",
            *(f"  path: {' -> '.join(path)}" for path in parts.paths.values()),
            f"  suboptimal partition: corrects {', '.join((*parts.corrected, *hypothesis.faults))}; "
            f"only integrates {', '.join(parts.integrated) or 'nothing'}",
            f"  equations: {parts.full_count} in full, {parts.count} suboptimal",
        ]
    biases = [each.faults[0] for each in design.hypotheses if each.faults[0] in plant.tags]
    lines.append(f"One filter each for a bias of: {', '.join(biases)}.")
    alone = all(len(each.faults) == 1 for each in design.hypotheses)
    if design.variant != "parallel" and alone and len(design.hypotheses) - len(biases) > 1:
        lines.append("The faults have no measurement each of their own, so they are estimated one at a time.")
    return lines + unobserved(design)


def _order(blocks: Sequence[Sequence[str]]) -> str:
    return " > ".join(block[0] if len(block) == 1 else f"({', '.join(block)})" for block in blocks)


def unobserved(design: EkfDesign) -> list[str]:
    watched = {name for each in design.hypotheses for name in each.faults}
    return [
        f"{name} cannot be observed: it moves no measurement. Measure something that it acts on."
        for name in design.suspects
        if name not in watched
    ]
