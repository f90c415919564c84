from functools import partial

import numpy as np

from agent.diagnosis.certainty import certainty_of
from agent.diagnosis.interface import Diagnosis, Kind
from agent.diagnosis.per_section import Judgement, PerSection


class ToyDiagnoser:
    warm_up, stand_ins = 0, None

    def __init__(self, design):
        self._design, self._age = design, 0

    def restart(self, standing):
        self._age = 0

    def step(self, outputs, inputs):
        errors = np.nan_to_num(outputs - self._design.centre)
        ratios = np.abs(errors) / self._design.reach
        worst = ratios.argmax()
        self._age = (self._age + 1) * bool(ratios[worst] > 1)
        if not self._age:
            return Judgement(ratios[worst])
        suspects, certainty = (self._design.roles.outputs[worst],), certainty_of(1, contested=True)
        return Judgement(ratios[worst], diagnoses=(Diagnosis(suspects, (1.0,), certainty, Kind.BIAS, self._age - 1),))

    def save(self):
        return {"age": self._age}

    def restore(self, saved):
        self._age = saved["age"]


DIAGNOSER = partial(PerSection, make=ToyDiagnoser)
