"""What a design can detect and tell apart."""

from agent.diagnosis.method import Isolability
from agent.methods.kalman.allowances import smallest_detectable
from agent.methods.kalman.design import KalmanDesign
from agent.methods.kalman.findings import Geometry


def isolability(design: KalmanDesign) -> Isolability:
    return Isolability(design.suspects, smallest_detectable(design), Geometry.of(design).angles_deg)


def explain(design: KalmanDesign) -> list[str]:
    count, slowest = len(design.bank.filters), design.views.scales[-1]
    regimes = f"{count} operating regimes, each with its own filters" if count > 1 else "One operating regime"
    geometry = Geometry.of(design)
    lines = [f"{regimes}. Evidence is kept over about {slowest:,.0f} samples."]
    if alone := [tag for tag, witnessed in zip(design.roles.tags, geometry.witnessed, strict=False) if not witnessed]:
        lines.append(f"Never `definite`, for want of a second witness: {', '.join(alone)}.")
    return lines
