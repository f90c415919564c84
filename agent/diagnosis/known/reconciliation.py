"""The default method's ladder, on relations that are stated instead of learned. Errors are counted in tolerances.

With r the relations' residuals and H their changes for one tolerance on each tag, a sample gives

    g = H' (H H')^+ r        J = H' (H H')^+ H        size[i] = g[i] / J[i,i]

as in data reconciliation. Each rung keeps fading means of them at a constant gain, and faults that stand are left free
while another is judged. Instruments that are all in tolerance can make up a size of

    bound[i] = min(sum over j of |J[i,j]| / J[i,i], sqrt(3 / J[i,i]))

which is the worst case, or three standard deviations of many even errors. No record has measured the noise, so each
rung does: an alarm needs a size that stays beyond the bound by the scatter that the rung has seen.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from agent.diagnosis.certainty import rank
from agent.diagnosis.interface import Array, Mask
from agent.diagnosis.theory.normal_equations import diagonal, eliminate

RELEASE = 0.7  # of the bound, down to which a fault stands
_MOST_FAULTS = 3
_WILD = 50.0  # tolerances: a larger size counts as this, lest one spike deafen a rung
_UNSEEN = 1e-6  # a tag with less information is not checked
_SIGNATURE_ERROR = 0.15  # of a fault's effect, since no relation is exact
_FOUND_RIGHT = 5.0  # log odds against a suspect that a person has cleared
_NEAR_TIE = 0.4  # log odds for the suspect that stands, so that it does not flicker


class Pace(NamedTuple):
    """How often evidence comes."""

    scales: tuple[int, ...]  # of the rungs. The first raises no alarm, and only ends one.
    look_every: int
    limit: float  # in standard errors of the white noise
    guard: float  # in standard deviations of the rest


EVERY_SAMPLE = Pace((4, 16, 64, 256, 1024), 4, 4.0, 1.0)
EACH_UPDATE = Pace((1, 2, 4, 8, 16), 1, 0.0, 0.5)  # too few to tell noise from a change


@dataclass(frozen=True)
class Fault:
    """By suspect, likeliest first."""

    suspects: list[int]
    probabilities: list[float]
    sizes: list[float]
    error: float
    onset: int
    sudden: bool


class Tests(NamedTuple):
    """Arrays are (..., rungs, tags)."""

    size: Array
    information: Array
    bound: Array
    noise: Array  # the standard error from white noise
    doubt: Array  # the same from all the scatter
    alarm: Array  # the ratio of the size to what raises an alarm
    holds: Array  # and to what keeps one standing

    def best_known(self) -> "Tests":
        """(tags,) of one section: each on its rung of least doubt."""
        rungs = self.doubt.argmin(axis=0, keepdims=True)
        return Tests._make(np.take_along_axis(each, rungs, axis=0)[0] for each in self)


def evidence(residuals: Array, changes: Array, missing: Mask) -> Array:
    """[J, g] from (..., relations) and (..., relations, tags). The `missing` tags are left free."""
    lengths = np.linalg.norm(changes, axis=-1, keepdims=True)
    rows = np.concatenate([changes, residuals[..., None]], axis=-1) / np.where(lengths > 0, lengths, np.inf)
    unit = rows[..., :-1]
    system = unit.mT @ np.linalg.solve(unit @ unit.mT + 1e-11 * np.eye(unit.shape[-2]), rows)
    flat = eliminate(system.reshape(-1, *system.shape[-2:]), missing.reshape(-1, missing.shape[-1]))
    return np.asarray(flat.reshape(system.shape) * ~missing[..., None])


def checked_by(system: Array) -> Mask:
    return np.asarray(diagonal(system) > _UNSEEN)


def bound_of(information: Array, own: Array) -> Array:
    return np.asarray(np.minimum(np.abs(information).sum(axis=-1) / own, np.sqrt(3 / own)))


class Reconciliation:
    """Of many sections. Only the first `suspects` tags can be blamed."""

    def __init__(self, sections: int, tags: int, suspects: int, pace: Pace) -> None:
        self.standing: dict[int, list[Fault]] = {}
        self._pace, self._scales = pace, np.array(pace.scales, float)
        self._suspect = np.arange(tags) < suspects
        self.state: dict[str, np.ndarray] = {
            "count": np.zeros(sections, np.int64),
            "sums": np.zeros((sections, len(pace.scales), tags, 3 * tags + 1)),  # J, g g', its change's square, and g
            "last": np.zeros((sections, tags)),  # g
            "score": np.zeros(sections),
            "cleared": np.zeros((sections, tags), bool),  # of the faults that stand
            "calm_at": np.zeros(sections, np.int64),  # the clock when the briefest rung last found nothing
        }

    @property
    def ready(self) -> Mask:
        return np.asarray(self.state["count"] >= self._pace.scales[1] - 1)

    def add(self, system: Array, fresh: Mask, clock: np.ndarray) -> None:
        """One sample's `evidence`, for the sections in which it is `fresh`."""
        state, information, gradient = self.state, system[..., :-1], system[..., -1]
        sizes = np.abs(gradient) / np.maximum(diagonal(information), _UNSEEN) ** 0.5
        gradient = gradient / np.maximum(sizes.max(axis=1, keepdims=True) / _WILD, 1)
        change = (gradient - state["last"]) * (state["count"] > 0)[:, None]
        squares = gradient[:, None] * gradient[..., None], change[:, None] * change[..., None] / 2
        added = np.concatenate([information, *squares, gradient[..., None]], axis=2)
        state["count"] += fresh
        gains = fresh[:, None] / np.clip(state["count"][:, None], 1, self._scales)
        state["sums"] += gains[..., None, None] * (added[:, None] - state["sums"])
        state["last"][fresh] = gradient[fresh]
        if len(rows := np.flatnonzero(fresh & (state["count"] % self._pace.look_every == 0) & self.ready)):
            tests = self.tests(rows, np.zeros((len(rows), len(self._suspect)), bool))
            state["score"][rows] = tests.alarm.max(axis=(1, 2))
            calm = (np.abs(tests.size[:, 0]) < RELEASE * tests.bound[:, 0]).all(axis=1)
            state["calm_at"][rows[calm]], state["cleared"][rows[calm]] = clock[rows[calm]], False
            for row in rows.tolist():
                if (state["score"][row] > 1 or row in self.standing) and (
                    found := self._decide(row, system[row], int(clock[row]))
                ):
                    self.standing[row] = found
                else:
                    self.standing.pop(row, None)

    def tests(self, rows: np.ndarray, free: Mask) -> Tests:
        sums, count, tags = self.state["sums"][rows], self.state["count"][rows, None, None], free.shape[1]
        information, squares, changes, gradient = np.split(sums, [tags, 2 * tags, 3 * tags], axis=-1)
        both = np.concatenate([information, np.broadcast_to(np.eye(tags), information.shape)], axis=-1)
        left, weights = np.split(eliminate(both, free), 2, axis=-1)
        seen = (diagonal(left) > _UNSEEN) & self._suspect & ~free[:, None]
        own = np.where(seen, diagonal(left), 1)
        weights = weights * (seen / own)[..., None]
        size = (weights @ gradient)[..., 0]
        scatter, white = (((weights @ each) * weights).sum(axis=-1) for each in (squares, changes))
        # A step is no noise, and the longer rungs forget least of what the noise is.
        white = np.maximum(white[:, 1:].min(axis=1, keepdims=True), 0) * bool(self._pace.limit)
        scales = self._scales[:, None]
        noise = np.sqrt(white / np.clip(count, 1, 2 * scales - 1))
        rest = np.sqrt(np.maximum(scatter - size**2 - white, 0))
        bound = bound_of(left, own) + ~seen
        # A rung is overruled by a shorter one that leaves no room for its fault.
        shorter = size[:, None] * np.sign(size)[:, :, None] + 3 * noise[:, None] < RELEASE * bound[:, None]
        overruled = (shorter & np.tri(len(scales), k=-1, dtype=bool)[..., None]).any(axis=2)
        counted = np.abs(size) * (~overruled & (count >= scales - 1) & (scales > scales[0]))
        alarm = counted / (bound + self._pace.limit * noise + self._pace.guard * rest)
        doubt = np.hypot(noise, rest) + 1e-6 / scales + np.where(scales > 1, 0, np.abs(size) / 10) + ~seen / _UNSEEN
        return Tests(size, own * seen, bound, noise, doubt, alarm, counted / (RELEASE * bound))

    def lately(self, row: int) -> Tests:
        """(rungs, tags): each tag, with the faults that it is no suspect of left free."""
        faults = self.standing.get(row, [])
        tests = self._with_free(row, [each.suspects[0] for each in faults])
        for fault in faults:
            beside = self._with_free(row, [each.suspects[0] for each in faults if each is not fault])
            for whole, own in zip(tests, beside, strict=True):
                whole[:, fault.suspects] = own[:, fault.suspects]
        return tests

    def clear(self, row: int, tags: Collection[int]) -> dict[int, float]:
        """These were found right, which leaves a fault to its other suspects. Gives the sizes where there are none."""
        cleared, sizes = self.state["cleared"][row], dict[int, float]()
        for fault in self.standing.get(row, ()):
            own = {tag: size for tag, size in zip(fault.suspects, fault.sizes, strict=True) if tag in tags}
            cleared[list(own)] = True
            if cleared[fault.suspects].all():
                sizes |= dict([*own.items()][:1])
        if row in self.standing and not sizes:
            self.standing[row] = self._decide(row, None, int(self.state["calm_at"][row])) or self.standing[row]
        return sizes

    def forget(self, row: int, tags: Sequence[int] = ()) -> None:
        """The evidence starts afresh, and any fault that these tags may have ends."""
        self.state["count"][row] = self.state["score"][row] = 0
        if kept := [each for each in self.standing.pop(row, ()) if set(tags).isdisjoint(each.suspects)]:
            self.standing[row] = kept

    def save(self, row: int) -> dict[str, Any]:
        standing = [asdict(each) for each in self.standing.get(row, ())]
        return {name: each[row].tolist() for name, each in self.state.items()} | {"standing": standing}

    def restore(self, row: int, saved: Mapping[str, Any]) -> None:
        for name, each in self.state.items():
            each[row] = saved[name]
        self.standing.pop(row, None)
        if saved["standing"]:
            self.standing[row] = [Fault(**each) for each in saved["standing"]]

    def _decide(self, row: int, latest: Array | None, clock: int) -> list[Fault]:
        """Takes the likeliest fault, for as long as what is left calls for another. Then sizes each beside the rest."""
        before, blamed = self.standing.get(row, []), list[int]()
        favoured = _NEAR_TIE * np.isin(np.arange(len(self._suspect)), [each.suspects[0] for each in before])
        against = _FOUND_RIGHT * self.state["cleared"][row]
        if latest is not None:  # a tag that is not read cannot have begun it
            against = against + np.where(checked_by(latest) | (favoured > 0), 0, 1 / _UNSEEN)
        while len(blamed) < _MOST_FAULTS:
            tests = self._with_free(row, blamed)
            best = int((_odds(tests.best_known()) + favoured - against).argmax())
            stood = len(blamed) < len(before) and any(best in each.suspects for each in before)
            if not (tests.holds if stood else tests.alarm)[:, best].max() > 1:
                break
            blamed.append(best)
        found = []
        for tag in blamed:
            others = [each for each in blamed if each != tag]
            tests = self._with_free(row, others)
            known, odds = tests.best_known(), _odds(tests.best_known()) - against
            if not known.information[tag]:
                continue
            odds[tag] = odds.max() + 1e-9
            suspects, chances = rank(odds)
            sizes = known.size
            if latest is not None and abs(sizes[tag]) * known.information[tag] ** 0.5 > _WILD / 2:
                now = eliminate(latest[None].copy(), np.isin(np.arange(len(odds)), others)[None])[0]
                sizes = np.where(checked_by(now), now[:, -1] / np.maximum(diagonal(now), _UNSEEN), sizes)
            onset, sudden = int(self.state["calm_at"][row]), self._is_sudden(row, tests.size[:, tag])
            if earlier := next((each for each in before if tag in each.suspects), None):
                onset, sudden = earlier.onset, earlier.sudden
            elif before:
                onset = max(onset, clock - self._pace.scales[1])
            error = float(error_of(known)[tag])
            found.append(Fault(suspects, chances, sizes[suspects].tolist(), error, onset, sudden))
        return found

    def _with_free(self, row: int, free: Sequence[int]) -> Tests:
        mask = np.isin(np.arange(len(self._suspect)), free)
        return Tests._make(each[0] for each in self.tests(np.array([row]), mask[None]))

    def _is_sudden(self, row: int, sizes: Array) -> bool:
        """It was there from the start, or the longer rungs have hardly seen it."""
        return bool(self.state["count"][row] < self._scales[2] or abs(sizes[2]) < 0.7 * abs(sizes[0]))


def error_of(tests: Tests) -> Array:
    """One standard error of a size. The other instruments' errors are taken to be even within their tolerances."""
    others = np.maximum(1 / np.maximum(tests.information, _UNSEEN) - 1, 0) / 3
    return np.asarray(np.sqrt(others + tests.doubt**2))


def _odds(tests: Tests) -> Array:
    """In logarithms. Of two errors that fit alike, the smaller is the likelier."""
    explained = tests.size**2 * tests.information
    variance = 1 / 3 + _SIGNATURE_ERROR**2 * explained.max() + (tests.doubt**2 * tests.information).max()
    odds = explained / variance / 2 - np.log1p(np.abs(tests.size))
    return np.where(tests.information > 0, odds.round(3), -1e9)
