"""Fits the sections of a config that need it, on all cores. Each model is saved as it ends."""

import multiprocessing
import signal
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, ThreadPoolExecutor, wait
from dataclasses import replace
from enum import StrEnum
from typing import NamedTuple

from agent.commission.planned_fit import Job, broken_relations, fit_job
from agent.config.model_file import save_model
from agent.config.schema import Config, Section
from agent.errors import InputError
from agent.host import usable_cores
from agent.records import Record


class Result(StrEnum):
    FITTED = "fitted"
    KEPT = "up to date"
    STATED = "needs no model"
    FAILED = "failed"


class Outcome(NamedTuple):
    section: str
    result: Result
    notes: Sequence[str] = ()


def fit_sections(
    config: Config,
    sections: Sequence[Section],
    record: Record,
    files: Sequence[str],
    interval_s: float | None,
    *,
    force: bool,
) -> Iterator[Outcome]:
    """In the order in which they end. No failure stops another section."""
    jobs, owners = [], dict[object, str]()
    for section in sections:
        try:
            job = replace(Job.of(section, config.tags, record, files), interval_s=interval_s)
            if (
                job.roles.outputs
                and (first := owners.setdefault(section.model_path.resolve(), section.name)) != section.name
            ):
                yield Outcome(section.name, Result.KEPT, [f"It shares the model of {first}."])
            elif section.trouble and not job.roles.outputs:
                yield Outcome(
                    section.name, Result.FAILED, [f"{section.trouble.message} Or say what its `outputs` are."]
                )
            elif not job.roles.outputs:
                yield Outcome(section.name, Result.STATED, broken_relations(job))
            elif (why := _why_kept(section, job, force=force)) is not None:
                yield Outcome(section.name, Result.KEPT, [*filter(None, [why]), *broken_relations(job)])
            else:
                before = section.fitted.false_alarm_interval_s if section.fitted else None
                jobs.append(replace(job, interval_s=interval_s or before))
        except InputError as error:
            yield Outcome(section.name, Result.FAILED, [str(error)])
    yield from _in_parallel(sorted(jobs, key=lambda each: -len(each.roles.outputs) * each.record.values.size))


def _why_kept(section: Section, job: Job, *, force: bool) -> str | None:
    """None if it is to be fitted."""
    if (model := section.fitted) and (model.plant or model.equations or model.faults):
        return "Its model holds your own equations or faults, which a fit would lose. Run `plantwatch calibrate`."
    if force or model is None or section.trouble or job.interval_s not in (None, model.false_alarm_interval_s):
        return None
    if not (model.provenance and model.provenance.plan):
        return "Its model does not say what it was fitted on. --force fits it again."
    return "" if (model.provenance.plan, model.provenance.data) == job.hashes else None


def _in_parallel(jobs: Sequence[Job]) -> Iterator[Outcome]:
    """The first copy of each section of a template goes ahead, and the others follow its precedents."""
    copies: dict[object, list[Job]] = {}
    for job in jobs:
        copies.setdefault(job.section.plan.template or job, []).append(job)
    # Ctrl-C is for this process, which lets the fits that are under way end.
    spawned = multiprocessing.get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_IGN)
    workers = min(usable_cores(), len(jobs))
    pool = ProcessPoolExecutor(workers, *spawned) if workers > 1 else ThreadPoolExecutor(1)
    try:
        running = {pool.submit(_fit_and_save, first): (first, others) for first, *others in copies.values()}
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, others = running.pop(future)
                if error := future.exception():
                    lost = f"A process ended early, perhaps for want of memory ({error!r}). Run `fit` again."
                    yield from (Outcome(each.section.name, Result.FAILED, [lost]) for each in (job, *others))
                    continue
                outcome, precedents = future.result()
                yield outcome
                running |= {
                    pool.submit(_fit_and_save, replace(each, precedents=[*precedents])): (each, []) for each in others
                }
    finally:
        pool.shutdown(cancel_futures=True)


def _fit_and_save(job: Job) -> tuple[Outcome, list[object]]:
    try:
        model, notes = fit_job(job)
        save_model(job.section.model_path, model)
        return Outcome(job.section.name, Result.FITTED, [*broken_relations(job), *notes]), job.precedents
    except Exception as error:
        return Outcome(
            job.section.name, Result.FAILED, [str(error) if isinstance(error, InputError) else repr(error)]
        ), []
