"""Runs the scorers that sit beside the repository on the product's own fit and replay, without its files and processes.

The verdicts are those of the command line, several times sooner.
"""

import sys
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import numpy as np

from agent.commission.fitting import calibrate_model, fit_model
from agent.commission.replay import replay
from agent.config.schema import Section, Tag
from agent.diagnosis.interface import Certainty, Roles, State
from agent.monitor.findings import Finding, Outcome
from agent.records import Record
from agent.simulation.examples import bare_model
from benchmarks import shared
from plants.catalogue import PLANTS

if not shared.PRESENT:
    sys.exit(f"This runs the scorers, and {shared.SCORERS} is missing. `benchmarks.accuracy.simulated` needs none.")
field_scorer, score, survey = map(shared.scorer, ("field", "score", "survey"))

_LABELS = np.array([state.label for state in State])


@dataclass
class Product:
    """Stands in for the scorers' class of this name."""

    command: object
    outputs: list
    inputs: list
    period_s: int
    tolerances: dict = field(default_factory=dict)

    def fit(self, normal, *flags):
        roles = Roles(tuple(self.outputs), tuple(self.inputs), tuple(flags[1].split(",")) if flags else ())
        self.model = fit_model(normal, roles, self.period_s)[0]
        return self

    def calibrate(self, plant, normal):
        self.model = calibrate_model(bare_model(PLANTS[plant]()), normal)[0]
        return self

    def histories(self, records, findings=()):
        """`findings` has, for each record, the row and tag of each of the survey's answers."""
        names = self.model.roles.tags
        section = Section("scored", self.period_s, "kalman", Path(), self.model)
        tags = {name: Tag(name, tolerance=self.tolerances.get(name)) for name in names}
        stamps = [(1000 * self.period_s * np.arange(len(each))).astype("datetime64[ms]") for each in records]
        given = [Record(Path(), at, names, each, self.period_s) for at, each in zip(stamps, records, strict=True)]
        found = {id(record): list(map(self._finding, own)) for record, own in zip(given, findings, strict=False)}
        replayed = replay([section], tags, given, findings=lambda record: found.get(id(record), ()))
        return [histories[0] for _, histories in replayed]

    def verdicts(self, records, findings=()):
        return [_verdicts(each) for each in self.histories(records, findings)]

    def _finding(self, answer):
        time, tag = answer[0] * self.period_s, answer[1]
        return Finding(str(time), time, time, "scored", tag, Outcome.SENSOR_RIGHT if tag else Outcome.PROCESS_CHANGED)

    def replay(self, records):
        return [
            np.where(each.alarm, np.where(each.first == "", "?", each.first), "") for each in self.verdicts(records)
        ]


def _verdicts(history):
    kinds, codes = {("", "", False): 0}, np.zeros(len(history.states), int)
    for sample, (main, *_) in history.diagnoses.items():
        kind = *(*main.suspects, "", "")[:2], main.certainty == Certainty.DEFINITE
        codes[sample] = kinds.setdefault(kind, len(kinds))
    codes[history.states != State.FAULT.value] = 0
    return field_scorer.Verdicts(_LABELS[history.states], *(np.array(each)[codes] for each in zip(*kinds, strict=True)))


score.Product = field_scorer.Product = Product
field_scorer.replay = lambda product, values: product.verdicts([values])[0]
SUITES = score.SUITES | field_scorer.SUITES


def survey_section(section, tolerances=True, seed=0, answered=False):
    """The scorer's figures, and how many samples were `definite`, and how many of those were right."""
    product = Product(None, section.outputs, section.inputs, section.period_s, section.tolerances if tolerances else {})
    product.fit(section.sound[slice(*section.learn)])
    records, findings, answers = [], [], []
    if answered:
        clean = section.sound[slice(*section.later)]
        answers = survey.answers(lambda values, given: product.verdicts([values], [given])[0], clean, 2 * section.day)

    def note(values, given):
        records.append(values)
        findings.append(given)
        return field_scorer.Verdicts(*(np.full(len(values), each) for each in ("ok", "", "", False)))

    with mock.patch.object(survey, "answers", lambda *_: answers):
        survey.score_section(section, lambda _: note, seed, answered)
        found = product.verdicts(records, findings)
        in_turn = iter(found)
        figures = survey.score_section(section, lambda _: lambda *_: next(in_turn), seed, answered)
    definite = right = 0
    for values, verdicts in zip(records[:12], found, strict=False):
        wrong = ~np.isclose(values, records[0], equal_nan=True, rtol=0, atol=1e-12)
        sure = verdicts.alarm & verdicts.definite
        definite += int(sure.sum())
        right += int((sure & (wrong & (verdicts.first[:, None] == np.array(section.tags))).any(axis=1)).sum())
    return figures | {"answers": answers, "definite": definite, "right": right}
