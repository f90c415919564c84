"""What `check` says of the `pca` method."""

from agent.diagnosis.theory.combined_index import CONFIDENCE
from agent.methods.pca.design import PcaDesign
from agent.methods.pca.kernel import KernelSpace


def explain(design: PcaDesign) -> list[str]:
    space, limits = design.space, design.space.limits
    lines = [
        f"Principal components: {len(space.variances)}, of {space.tags} tags.",
        f"Textbook {CONFIDENCE:.0%} limits: SPE {limits.spe:.3g}, T-squared {limits.t2:.3g}, "
        f"combined {limits.combined:.3g}.",
        f"Measured alarm limit of the combined index: {design.limit:.3g}.",
    ]
    if isinstance(space, KernelSpace):
        lines.append(f"Kernel: {len(space.landmarks)} landmarks, width {space.width:g}.")
    return lines + unwatched(design)


def unwatched(design: PcaDesign) -> list[str]:
    still = [tag for tag in design.roles.tags if tag not in design.names]
    return [f"Not checked, for never moving in the record: {', '.join(still)}."] if still else []
