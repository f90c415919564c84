"""The table of diagnosis methods. A method's module is imported only when a section uses it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import Any

from agent.diagnosis.interface import Design, Diagnoser
from agent.diagnosis.per_section import PerSection

DEFAULT_METHOD = "kalman"


class Blames(Enum):
    """What a method can name besides the tags."""

    TAGS_ONLY = auto()
    FAULT_PARAMETERS = auto()  # those of the model file's `equations`
    ALL_FAULTS = auto()  # those, and the model file's `faults`
    STEP_RESPONSES = auto()  # all of those, and the model file's `step_responses`


@dataclass(frozen=True)
class Method:
    design: type[Design]
    diagnoser: Callable[[Sequence[Any]], Diagnoser]  # takes one design per section
    blames: Blames = Blames.TAGS_ONLY
    slow: bool = False  # a live section steps on a thread of its own, and `evaluate` tries less
    forgets: bool = False  # on normal running its saved state forgets its start, so `replay` may cut a record up
    reconciles: bool = False  # its verdicts carry `estimates`


def _kalman() -> Method:
    from agent.methods.kalman.design import KalmanDesign
    from agent.methods.kalman.diagnoser import KalmanDiagnoser

    return Method(KalmanDesign, KalmanDiagnoser, Blames.ALL_FAULTS, forgets=True)


def _thesis() -> Method:
    from agent.methods.thesis.diagnoser import ThesisDesign, ThesisDiagnoser

    return Method(ThesisDesign, ThesisDiagnoser)


def _ekf() -> Method:
    from agent.methods.ekf.design import EkfDesign
    from agent.methods.ekf.diagnoser import EkfMethod

    return Method(EkfDesign, partial(PerSection, make=EkfMethod), Blames.FAULT_PARAMETERS, slow=True)


def _fuzzy_ekf() -> Method:
    from agent.methods.fuzzy_ekf.design import FuzzyEkfDesign
    from agent.methods.fuzzy_ekf.diagnoser import FuzzyEkfMethod

    return Method(FuzzyEkfDesign, partial(PerSection, make=FuzzyEkfMethod), Blames.FAULT_PARAMETERS, slow=True)


def _residual_model() -> Method:
    from agent.methods.residual_model.design import ResidualModelDesign
    from agent.methods.residual_model.diagnoser import ResidualModelMethod

    return Method(
        ResidualModelDesign, partial(PerSection, make=ResidualModelMethod), Blames.FAULT_PARAMETERS, slow=True
    )


def _sliding_mode() -> Method:
    from agent.methods.sliding_mode.design import SlidingModeDesign
    from agent.methods.sliding_mode.diagnoser import SlidingModeMethod

    return Method(SlidingModeDesign, partial(PerSection, make=SlidingModeMethod), Blames.FAULT_PARAMETERS, slow=True)


def _pca(slow: bool = False) -> Method:
    from agent.methods.pca.design import PcaDesign
    from agent.methods.pca.diagnoser import PcaMethod

    return Method(PcaDesign, partial(PerSection, make=PcaMethod), slow=slow)


def _wiener() -> Method:
    from agent.methods.wiener.design import WienerDesign
    from agent.methods.wiener.diagnoser import WienerMethod

    return Method(WienerDesign, partial(PerSection, make=WienerMethod), Blames.STEP_RESPONSES)


def _finite_memory() -> Method:
    from agent.methods.finite_memory.design import FiniteMemoryDesign
    from agent.methods.finite_memory.diagnoser import FiniteMemoryMethod

    return Method(FiniteMemoryDesign, partial(PerSection, make=FiniteMemoryMethod), slow=True, reconciles=True)


METHODS: dict[str, Callable[[], Method]] = {
    "kalman": _kalman,
    "thesis": _thesis,
    "ekf": _ekf,
    "fuzzy-ekf": _fuzzy_ekf,
    "residual-model": _residual_model,
    "sliding-mode": _sliding_mode,
    "finite-memory": _finite_memory,
    "wiener": _wiener,
    "pca": _pca,
    "kernel-pca": partial(_pca, slow=True),
}
