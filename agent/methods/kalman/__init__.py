"""The default method: a bank of constant-gain filters with log-likelihood-ratio isolation."""

from agent.diagnosis.method import Method

METHOD = Method(
    __name__,
    suspects=lambda model: model.suspects,
    earlier={1: f"{__name__}.upgrade:KalmanVersion1"},
    screens=True,
    keeps_offsets=True,
)
