"""Fits one section as its plan asks: its training periods, its kinds of tag, and its relations."""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from agent.commission.calibration import comparable, normal_values
from agent.commission.exclusions import without
from agent.commission.fitting import fit_model
from agent.commission.provenance import restamped
from agent.commission.replay import replay
from agent.commission.sensitivity import with_detectable
from agent.config.codec import encode
from agent.config.schema import Section, Tag
from agent.diagnosis.declared import StepResponse
from agent.diagnosis.fitting.soft_sensors import FEWEST_UPDATES, soft_sensor, update_interval
from agent.diagnosis.interface import Array, Roles, State
from agent.diagnosis.known.design import KnownDesign
from agent.diagnosis.known.kinds import mean_direction
from agent.diagnosis.known.knowledge import tags_in
from agent.diagnosis.known.quantities import of_tags
from agent.diagnosis.method import Progress
from agent.diagnosis.model import SectionModel
from agent.diagnosis.soft_sensor import SoftSensor
from agent.durations import format_duration
from agent.errors import InputError
from agent.records import Record
from agent.wording import formats
from agent.wording.alarms import claim

_CHECKED_SAMPLES = 1500  # of the record, on which the relations are tried
_BROKEN = 0.02  # of the record in alarm


@dataclass(frozen=True, eq=False)
class Job:
    """All that one section's fit needs, so that another process can do it."""

    section: Section  # with its plan, and no model
    roles: Roles  # of the learned part. It has no outputs if there are only relations.
    tags: Mapping[str, Tag]
    record: Record  # its own tags, at its own period, with a gap for all that is no training
    files: tuple[str, ...]
    interval_s: float | None = None
    responses: Sequence[StepResponse] = ()
    precedents: list[object] = field(default_factory=list)  # from copies of its unit. A fit may add to them.

    @classmethod
    def of(cls, section: Section, tags: Mapping[str, Tag], record: Record, files: Sequence[str]) -> "Job":
        """Raises InputError if the record cannot serve it."""
        plan, before = section.plan, section.fitted
        roles = plan.roles or (before.planned if before else Roles(()))
        period_s = plan.period_s or (before.period_s if before and not plan.roles else record.period_s)
        bare = KnownDesign(roles, period_s, plan.knowledge).as_model(section.method)
        resume_delay = math.ceil(section.resume_delay * section.period_s / period_s)
        section = replace(section, period_s=period_s, model=bare, resume_delay=resume_delay, trouble=None)
        own = without(record.only(section.columns), plan.exclude, plan.train).at_period(period_s)
        return cls(section, roles, {name: tags.get(name, Tag(name)) for name in section.columns}, own, tuple(files))

    @property
    def hashes(self) -> tuple[str, str]:
        """Of what the config asks, and of the readings."""
        section, plan = self.section, self.section.plan
        sources = dict(zip(section.model.roles.tags, section.columns, strict=False))
        ranges = {sources[name]: self.tags[sources[name]].range for name in plan.knowledge.behind(*self.roles.tags)}
        periods = [[(each.start_ms, each.end_ms) for each in own] for own in (plan.train, plan.exclude)]
        kinds = (
            plan.knowledge.meanings(self.roles.tags),
            [plan.knowledge.updates_s.get(tag) for tag in self.roles.outputs],
        )
        asked = (
            self.roles,
            section.period_s,
            section.method,
            kinds,
            ranges,
            periods,
            section.suspend_when,
            section.resume_delay,
        )
        read = self.record.columns([*ranges, *(each.tag for each in section.suspend_when)])
        read = read[~np.isnan(read).all(axis=1)]
        parts = json.dumps(encode(asked)).encode(), np.nan_to_num(read, nan=math.pi).tobytes()
        return hashlib.sha256(parts[0]).hexdigest()[:12], hashlib.sha256(parts[1]).hexdigest()[:12]


def fit_job(job: Job, progress: Progress | None = None) -> tuple[SectionModel, list[str]]:
    """The model, and notes for the user. Raises InputError."""
    section, roles, known = job.section, job.roles, job.section.plan.knowledge
    assert section.known
    raw, left_out = normal_values(section, job.tags, job.record)
    columns = dict(zip(section.model.roles.tags, raw.T, strict=True))
    meanings = known.meanings(roles.tags)
    centres = {tag: mean_direction(columns[tag]) for tag, kind in meanings.items() if tag in known.angles}
    design = replace(
        section.known,
        model=SectionModel(roles, section.period_s, false_alarm_interval_s=10 * section.period_s, centres=centres),
    )
    readings = comparable(design, raw)
    for tag in known.behind(*(name for name in meanings if name in known.formulas)):
        own = readings[:, design.roles.tags.index(tag)]
        centres.setdefault(tag, float(np.nanmean(own)) if np.isfinite(own).any() else 0.0)
    values = dict(zip(roles.tags, of_tags(design, roles.tags, readings).T, strict=True))
    sampled, notes = _sampled(job, values)
    if outputs := tuple(tag for tag in roles.outputs if tag not in sampled):
        learned = replace(roles, outputs=outputs)
        table = np.column_stack([values[tag] for tag in learned.tags])
        try:
            model, said = fit_model(
                table,
                learned,
                section.period_s,
                section.method,
                progress,
                job.interval_s,
                job.responses,
                job.precedents,
                meanings,
            )
        except InputError as error:
            raise InputError(f"{error} {left_out}".strip()) from error
        model, notes = with_detectable(model, section.method, table), [*said, *notes]
    elif any(each.weights for each in sampled.values()):
        assert design.model
        model = design.model
    else:
        raise InputError(" ".join(notes))
    units = {
        tag: unit for tag in columns if tag not in roles.valves and (unit := formats.visible(job.record.unit(tag)))
    }
    model = replace(model, units=units, meanings=meanings, centres=centres, sampled=sampled)
    model = restamped(model, "fit", job.files, job.record, raw)
    assert model.provenance
    plan, data = job.hashes
    return replace(model, provenance=replace(model.provenance, plan=plan, data=data)), [
        *filter(None, [left_out]),
        *notes,
    ]


def broken_relations(job: Job) -> list[str]:
    """A sentence for each fault that the relations find in the training data."""
    section, record, known = job.section, job.record, job.section.plan.knowledge
    if not known.relations:
        return []
    read = np.flatnonzero(~np.isnan(record.values).all(axis=1))
    record = record.at_period(record.period_s * max(len(read) // _CHECKED_SAMPLES, 1))
    alone = KnownDesign(section.known.planned if section.known else job.roles, record.period_s, known).as_model(
        section.method
    )
    section = replace(section, period_s=record.period_s, model=alone, resume_delay=0)
    [(_, [history])] = replay([section], job.tags, [record])
    watched, said = np.isin(history.states, (State.OK, State.FAULT)).sum(), {}
    for alarm in sorted(history.alarms, key=lambda each: each.samples):
        subject = alarm.diagnosis.subject
        lasted = sum(each.samples for each in history.alarms if each.diagnosis.subject == subject)
        texts = dict.fromkeys(f"`{each.text}`" for each in known.relations if subject in tags_in(each.residual))
        if texts and lasted > _BROKEN * watched:
            share = formats.share(min(lasted, watched), watched)
            said[subject] = (
                f"The training data already break {formats.listing(list(texts))}, for {share} of the time. "
                f"{claim(alarm.diagnosis, alarm.unit)}. The relation holds as stated, so expect this alarm."
            )
    return list(said.values())


def _sampled(job: Job, values: Mapping[str, Array]) -> tuple[dict[str, SoftSensor], list[str]]:
    period_s, known = job.section.period_s, job.section.plan.knowledge
    intervals = {
        tag: known.updates_s.get(tag) or (update_interval(values[tag]) or 0) * period_s
        for tag in job.roles.outputs
        if tag not in known.formulas
    }
    others = {tag: each for tag, each in values.items() if not intervals.get(tag) and tag not in known.formulas}
    found = {tag: soft_sensor(values[tag], others, each) for tag, each in intervals.items() if each}
    notes = [
        f"{tag} updates about every {format_duration(each.updates_s)}, and is "
        + (
            f"checked then against {formats.listing(list(each.weights))}."
            if each.weights
            else f"not checked: that needs {FEWEST_UPDATES} updates, and other tags that predict them."
        )
        for tag, each in found.items()
    ]
    return found, notes
