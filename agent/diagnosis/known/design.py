"""A section's instruments, as what is known of them and any learned model make them up."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from agent.diagnosis.interface import Array, Design, Roles
from agent.diagnosis.known.knowledge import Knowledge, tags_in, with_slopes
from agent.diagnosis.loops.model import LoopModel
from agent.diagnosis.model import SectionModel
from agent.diagnosis.screening import NormalReadings, TagStatistics
from plants.equations.expressions import Expression


@dataclass(frozen=True, eq=False)
class KnownDesign:
    """With no `learned` design, relations or loops, it checks nothing."""

    planned: Roles  # of the learned part, in which a formula counts as a tag
    period_s: float
    knowledge: Knowledge
    model: SectionModel | None = None
    learned: Design | None = None  # the model's, for the section's method

    @cached_property
    def roles(self) -> Roles:
        known, planned = self.knowledge, self.planned
        valves = tuple(each.valve for each in known.loops)
        inputs = known.behind(*planned.inputs, *valves)
        looped = (tag for each in known.loops for tag in (each.pv, each.position) if tag)
        related = (tag for each in known.relations for tag in tags_in(each.residual))
        outputs = tuple(tag for tag in known.behind(*planned.outputs, *related, *looped) if tag not in inputs)
        controlled = tuple(tag for tag in (*outputs, *inputs) if tag in (*planned.controlled, *known.controlled))
        return Roles(outputs, inputs, controlled, valves)

    @cached_property
    def signals(self) -> tuple[str, ...]:
        """The set points and modes that its loops read."""
        return tuple(dict.fromkeys(tag for each in self.knowledge.every_loop for tag in (each.sp, each.mode) if tag))

    @property
    def loop_model(self) -> LoopModel:
        """Empty unless its model is in use."""
        return self.model.loops if self.model and self.learned else LoopModel()

    @property
    def has_loops(self) -> bool:
        return bool(self.knowledge.loops or self.knowledge.masters or (self.model and self.model.loops.lags))

    @cached_property
    def suspects(self) -> tuple[str, ...]:
        faults = self.learned.suspects[len(self.learned.roles.tags) :] if self.learned else ()
        return (*self.roles.tags, *faults)

    @cached_property
    def updates_s(self) -> dict[str, float]:
        """Of the tags that are evidence only when they change."""
        found = {tag: each.updates_s for tag, each in self.model.sampled.items()} if self.model else {}
        return {tag: each for tag, each in (found | dict(self.knowledge.updates_s)).items() if tag in self.roles.tags}

    @cached_property
    def shape(self) -> Hashable:
        known, places = self.knowledge, {tag: str(place) for place, tag in enumerate(self.roles.tags)}

        def by_place(expression: Expression) -> Hashable:
            return tuple((term.kind, places[term.text] if term.kind == "name" else term.text) for term in expression)

        learned = self.learned.roles.tags if self.learned else ()
        sensors = (tag for tag, each in (self.model.sampled if self.model else {}).items() if each.weights)
        return (
            *(
                len(places),
                self.learned.shape if self.learned else None,
                tuple(by_place(each.residual) for each in known.relations),
            ),
            tuple(by_place(known.formulas[tag]) if tag in known.formulas else places[tag] for tag in learned),
            *(tuple(map(places.get, each)) for each in (known.angles, known.counters, self.updates_s, sensors)),
            tuple((*map(places.get, (each.valve, each.pv, each.position)), each.travel) for each in known.loops),
            tuple(("", *self.signals).index(tag) for each in known.every_loop for tag in (each.sp, each.mode)),
            self.has_loops,
        )

    @cached_property
    def centres(self) -> Array:
        """(tags,): the usual readings that the model keeps. 180 for any other, which for an angle is no turn."""
        return np.array([(self.model.centres if self.model else {}).get(tag, 180.0) for tag in self.roles.tags])

    def slopes(self, formula: str, readings: Array) -> Array:
        """(tags,): the formula's change for a unit change in each instrument."""
        steps = 1e-5 * np.maximum(np.abs(readings), 1e-3)
        return np.asarray(with_slopes(self.knowledge.formulas[formula], self.roles.tags, readings, steps)[1] / steps)

    def as_model(self, method: str) -> SectionModel:
        """The section as the rest of the agent sees it."""
        tags, model = self.roles.tags, self.model
        detectable, statistics = np.full(len(tags), np.inf), TagStatistics.unknown(len(tags))
        statistics = replace(statistics, low=np.zeros(len(tags)), high=np.zeros(len(tags)), scale=np.ones(len(tags)))
        for place, tag in enumerate(model.roles.tags if model and self.learned else ()):
            assert model
            size = model.detectable_by(method)[place]
            if tag in self.knowledge.formulas:
                with np.errstate(divide="ignore", invalid="ignore"):
                    detectable = np.fmin(detectable, size / np.abs(self.slopes(tag, self.centres)))
                continue
            detectable[tags.index(tag)] = np.minimum(detectable[tags.index(tag)], size)
            for name in ("centre", "scale", "low", "high") if model.tag_statistics else ():
                getattr(statistics, name)[tags.index(tag)] = getattr(model.tag_statistics, name)[place]
        # What a relation finds follows from the tolerances, so it is never too coarse for them.
        sensed = [tag for tag, each in (model.sampled if model else {}).items() if each.weights]
        related = [tag for each in self.knowledge.relations for tag in tags_in(each.residual)]
        detectable[np.isin(tags, [*sensed, *related])] = np.nan
        detectable[np.isin(tags, self.roles.valves) & np.isinf(detectable)] = np.nan  # stiction needs no model
        kept = (
            {name: getattr(model, name) for name in ("units", "alarm_on", "advice", "id", "provenance")}
            if model
            else {}
        )
        readings = NormalReadings(tags, statistics)
        return _Whole(
            self.roles,
            self.period_s,
            readings=readings,
            detectable={method: detectable},
            designs={method: self},
            **kept,
        )


class _Whole(SectionModel):
    def __post_init__(self) -> None:
        """Its parts have been checked, and it may have no output."""
