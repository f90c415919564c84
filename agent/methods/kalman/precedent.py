"""What the fit of one unit has chosen, for its copies to take over. Choosing is two thirds of a fit's time."""

from typing import NamedTuple

from agent.diagnosis.fitting.regression import Feature


class Terms(NamedTuple):
    """Of one regression."""

    features: frozenset[Feature]
    ridge: float
    variance: float  # that they left


class Form(NamedTuple):
    """Of a candidate."""

    relations_hold: bool
    context_corrects: bool
    doublings: int  # of the regimes


class Precedent(NamedTuple):
    applies_to: object  # a copy whose record shows other things of its tags chooses for itself
    terms: list[Terms]
    form: Form
