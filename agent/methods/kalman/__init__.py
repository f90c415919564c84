"""The default method: a bank of constant-gain filters with log-likelihood-ratio isolation."""

from agent.diagnosis.method import Method

METHOD = Method(
    __name__,
    suspects=lambda model: model.suspects,
    earlier={version: f"{__name__}.released:KalmanVersion{version}" for version in (1, 2)},
    screens=True,
    follows_precedents=True,
    keeps_offsets=True,
    heeds_tolerance=True,
)
