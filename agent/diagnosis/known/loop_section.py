"""The tests of one section's loops, and their faults as diagnoses."""

import json
import math
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from agent.diagnosis.certainty import CONTESTED, PLAUSIBLE, certainty_of
from agent.diagnosis.interface import Array, Diagnosis, Kind, Mask, Roles
from agent.diagnosis.known.design import KnownDesign
from agent.diagnosis.loops.lag import LagWatch
from agent.diagnosis.loops.model import LoopModel, ValveModel, Witness
from agent.diagnosis.loops.stiction import Stiction
from agent.diagnosis.loops.valve import ValveFault, ValveWatch, drivers

_FEEDBACK_ERROR = 0.5  # percent of travel
_SURE = 0.97


class LoopFault(NamedTuple):
    diagnosis: Diagnosis
    onset: int
    tag: int
    explains: tuple[str, ...]  # the tags that the learned model may have blamed for it
    sides: tuple[int, ...] = ()  # -1 and 1: the ways in which a valve that stops does not go

    @property
    def varies(self) -> bool:
        """Whether its error changes from sample to sample, so that no model can go by its tag."""
        return self.diagnosis.kind not in (Kind.PASSING, Kind.SHIFTED)

    def at(self, clock: int, output: float) -> Diagnosis:
        """`output` is its tag's reading. The size of a valve that stops is how far it is from that."""
        diagnosis = self.diagnosis
        size = output - diagnosis.corrected if self.sides else diagnosis.size
        return diagnosis.at(max(clock - self.onset, 0), size, diagnosis.corrected)


class SectionLoops:
    def __init__(self, design: KnownDesign) -> None:
        self._tags = tags = design.roles.tags
        self._loops = {each.valve: each for each in design.knowledge.loops}
        self._model = model = design.loop_model
        limits, self._valve_models = model.limits(tags), dict(model.valves)
        for name, loop in self._loops.items():
            if loop.position and not design.learned:
                terms = (name, 0, 1.0), (loop.position, 0, -1.0)
                self._valve_models[name] = ValveModel((Witness(loop.position, 4, terms, 0.0, _FEEDBACK_ERROR),))
        self._least = {name: design.knowledge.tolerances.get(name, (0, 0))[0] for name in self._loops}
        self.stictions = {name: Stiction(of_position=bool(each.position)) for name, each in self._loops.items()}
        self.valves = {
            name: ValveWatch(name, each, tags, limits, self._least.get(name, 0), feedback=not design.learned)
            for name, each in self._valve_models.items()
        }
        self.limits, self.drivers = limits, np.zeros((len(self._loops), len(tags)))
        for place, name in enumerate(self._loops):
            self.drivers[place] = drivers(name, self._valve_models[name], tags) if name in self.valves else 0
        self.meters = np.array([np.isin(tags, [name, *self._meter(name)]) for name in self._loops], bool).reshape(
            -1, len(tags)
        )
        self.lags = {tag: LagWatch(each, tags, limits, design.period_s) for tag, each in model.lags.items()}
        self.unvouched = _unvouched(model, design.roles)
        witnesses = (
            *(one for each in self._valve_models.values() for one in each.witnesses),
            *(each.witness for each in model.lags.values()),
        )
        self._of = zlib.crc32(json.dumps([(each.block, each.terms) for each in witnesses]).encode())
        self._accepted: dict[str, dict[str, tuple[str, float]]] = {}  # by key and subject: a kind, and its size
        self.faults: tuple[LoopFault, ...] = ()

    def look(self, chunk: Array, set_points: Array, acting: np.ndarray, clock: int) -> None:
        """`CHUNK` samples up to `clock`: of the tags, and of each loop's set point and whether it is in control."""
        tags = self._tags
        for place, (name, loop) in enumerate(self._loops.items()):
            output, reading = (chunk[:, tags.index(tag)] for tag in (name, loop.position or loop.pv))
            aim = output if loop.position else set_points[:, place]
            self.stictions[name].feed(output, reading, aim, acting[:, place] | bool(loop.position), clock)
        for watch in self.valves.values():
            watch.feed(chunk, clock)
        valves = list(self._valve_faults())
        trusted = chunk.copy()
        trusted[:, [each.tag for each in valves if each.varies]] = np.nan
        for tag, lag in self.lags.items():
            if any(each.diagnosis.kind == Kind.STICTION and tag in each.explains for each in valves):
                lag.renew()  # a valve that sticks is late too
            lag.feed(trusted, clock)
        self.faults = (*valves, *self._lag_faults())

    def accept(self, names: Collection[str], key: str) -> list[str]:
        """Their faults are no faults from now on, until they are half as large again. Gives those that had one."""
        found = {each.diagnosis.subject: each.diagnosis for each in self.faults if each.diagnosis.subject in names}
        if found:
            self._accepted[key] = {name: (each.kind.value, _extent(each)) for name, each in found.items()}
            self._refresh()
        return list(found)

    def revoke(self, key: str) -> None:
        self._accepted.pop(key, None)
        self._refresh()

    def renew(self, names: Collection[str]) -> None:
        for name, watch in self._watches().items():
            if name.partition(" ")[2] in names:
                watch.renew()
        self._refresh()

    def interrupt(self) -> None:
        for watch in self._watches().values():
            watch.interrupt()

    def save(self) -> dict[str, Any]:
        watches = {name: watch.save() for name, watch in self._watches().items()}
        return {"watches": watches, "of": self._of, "accepted": dict(self._accepted)}

    def restore(self, saved: Mapping[str, Any]) -> None:
        """What rests on a model is kept only for the same model."""
        for name, watch in self._watches().items():
            if name in saved["watches"] and (isinstance(watch, Stiction) or saved["of"] == self._of):
                watch.restore(saved["watches"][name])
        self._accepted = dict(saved["accepted"])
        self._refresh()

    def _watches(self) -> dict[str, Stiction | ValveWatch | LagWatch]:
        kinds = {"stiction": self.stictions, "valve": self.valves, "lag": self.lags}
        return {f"{kind} {name}": watch for kind, each in kinds.items() for name, watch in each.items()}  # type: ignore[attr-defined]

    def _meter(self, valve: str) -> list[str]:
        return [self._valve_models[valve].witnesses[0].tag] if valve in self.valves else []

    def _refresh(self) -> None:
        self.faults = (*self._valve_faults(), *self._lag_faults())

    def _valve_faults(self) -> Iterator[LoopFault]:
        for name, loop in self._loops.items():
            witnesses = self._valve_models[name].witnesses if name in self.valves else ()
            fault, slips = self.valves[name].fault if witnesses else None, self.stictions[name].evidence
            explains = (name, loop.pv, *(tag for each in witnesses for tag in each.tags))
            if slips.raised and slips.band > self._least[name] and not (fault and fault.sides):
                seen = bool(loop.position)  # without that, some disturbances look the same
                found = _named(
                    [name], Kind.STICTION, slips.band, slips.band / 4, (loop.position or loop.pv,), sure=seen
                )
                yield from self._unless_accepted(found, slips.onset, explains)
            elif fault:
                yield from self._unless_accepted(self._of_valve(name, fault), fault.onset, explains, fault.sides)

    def _of_valve(self, name: str, fault: ValveFault) -> Diagnosis:
        model = self._valve_models[name]
        witnesses = tuple(each.tag for each in model.witnesses)
        meter = witnesses[model.seat.witness if model.seat and fault.kind == Kind.PASSING else 0]
        drivers = [tag for tag in model.witnesses[0].tags if tag not in (name, meter)]
        if fault.corroborated or fault.kind == Kind.STICTION:
            suspects = [name]
        else:  # with two witnesses, only what drives both can pass for a shift
            suspects = [name, *(drivers[:1] if fault.kind == Kind.SHIFTED and len(witnesses) > 1 else [meter])]
        size = -fault.figure if fault.kind == Kind.PASSING else fault.figure
        found = _named(suspects, fault.kind, size, model.witnesses[0].scatter, witnesses, sure=fault.corroborated)
        return found if fault.kind in (Kind.SHIFTED, Kind.STICTION) else found.at(0, size, fault.figure)

    def _lag_faults(self) -> Iterator[LoopFault]:
        """The clearest, and any that does not rest on it."""
        blamed: set[str] = set()
        raised = [(tag, each) for tag, each in self.lags.items() if each.onset is not None]
        for tag, lag in sorted(raised, key=lambda each: -each[1].estimate[1]):
            others = tuple(each for each in self._model.lags[tag].witness.tags if each != tag)
            if blamed.isdisjoint(others):
                blamed.add(tag)
                valves = [name for name in others[:1] if name in self._loops]  # which may be what is slow
                found = _named([tag, *valves], Kind.SLUGGISH, lag.lag_s, lag.lag_s / 5, others[:3], sure=False)
                yield from self._unless_accepted(found, lag.onset or 0, self._tags)

    def _unless_accepted(
        self, diagnosis: Diagnosis, onset: int, explains: Sequence[str], sides: Sequence[int] = ()
    ) -> Iterator[LoopFault]:
        name = diagnosis.subject
        accepted = (own[name] for own in self._accepted.values() if name in own)
        if not any(kind == diagnosis.kind and _extent(diagnosis) <= 1.5 * size for kind, size in accepted):
            yield LoopFault(diagnosis, onset, self._tags.index(name), tuple(explains), tuple(sides))


def _named(
    suspects: list[str], kind: Kind, size: float, error: float, witnesses: tuple[str, ...], *, sure: bool
) -> Diagnosis:
    chances = (_SURE if sure else CONTESTED, 1 - CONTESTED - PLAUSIBLE)[: len(suspects)]
    certainty = certainty_of(chances[0])
    return Diagnosis(tuple(suspects), chances, certainty, kind, 0, size, error, witnesses=witnesses)


def _unvouched(model: LoopModel, roles: Roles) -> Mask:
    """The tags that no witness holds, if a controlled one is among them: the learned model then leans on its loop."""
    witnesses = [
        *(each.witness for each in model.lags.values()),
        *(one for each in model.valves.values() for one in each.witnesses),
    ]
    alone = np.isin(roles.tags, list(model.ranges)) & ~np.isin(
        roles.tags, [*roles.valves, *(tag for each in witnesses for tag in each.tags)]
    )
    return alone & np.isin(roles.tags, roles.controlled)[alone].any()


def _extent(diagnosis: Diagnosis) -> float:
    return math.inf if diagnosis.kind in (Kind.STUCK, Kind.SHORT) else abs(diagnosis.size)
