"""What a design can detect and tell apart."""

from agent.diagnosis.method import Isolability
from agent.methods.kalman.design import KalmanDesign
from agent.methods.kalman.reporting import geometry_of


def isolability(design: KalmanDesign) -> Isolability:
    return Isolability(design.suspects, design.detectable * design.scale, geometry_of(design).angles_deg)


def witnesses(design: KalmanDesign, tag: str) -> tuple[str, ...]:
    return geometry_of(design).witnesses[design.suspects.index(tag)]


def explain(design: KalmanDesign) -> list[str]:
    count, horizon = len(design.regimes.count), design.ladder.scales[-1]
    regimes = f"{count} operating regimes, each with its own relations" if count > 1 else "One operating regime"
    lines = [f"{regimes}. Evidence is kept over about {horizon:,.0f} samples."]
    witnessed = geometry_of(design).witnessed
    if alone := [tag for tag, enough in zip(design.roles.tags, witnessed, strict=False) if not enough]:
        lines.append(f"Never `definite`, for want of a second witness: {', '.join(alone)}.")
    return lines
