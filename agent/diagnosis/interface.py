"""The diagnoser seam. Arrays have a leading axis of sections; tags are outputs, then inputs."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum, StrEnum
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Counts = NDArray[np.int64]


class State(IntEnum):
    """What a section shows. The numbers are written to the HMI."""

    STARTING = 0
    OK = 1
    FAULT = 2
    NO_DATA = 3
    SUSPENDED = 4

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", "-")


class Certainty(StrEnum):
    """How sure a diagnosis is of its first suspect."""

    DEFINITE = "definite"
    PROBABLE = "probable"
    UNKNOWN = "unknown"


class Kind(StrEnum):
    """What is wrong with the first suspect."""

    BIAS = "bias"
    DRIFT = "drift"
    GAIN = "gain"
    FROZEN = "frozen"
    BROKEN = "broken"
    NOISE = "noise"
    PROCESS = "process"  # a fault that the user declared
    UPSET = "upset"
    SLUGGISH = "sluggish"  # its size is in seconds
    SHIFTED = "shifted"  # this and the rest are a valve's
    STUCK = "stuck"
    SHORT = "short-of-travel"
    PASSING = "passing"
    STICTION = "stiction"


OF_LOOPS = Kind.STUCK, Kind.SHORT, Kind.PASSING, Kind.STICTION, Kind.SLUGGISH  # no offset, and so no model, finds these
OF_VALVES = Kind.SHIFTED, Kind.STUCK, Kind.SHORT, Kind.PASSING, Kind.STICTION


@dataclass(frozen=True)
class Roles:
    """The tags of one section. `controlled` are those that a loop holds at set point."""

    outputs: tuple[str, ...]
    inputs: tuple[str, ...] = ()
    controlled: tuple[str, ...] = ()
    valves: tuple[str, ...] = field(default=(), metadata={"since": 4})  # the inputs that are a controller's output

    @property
    def tags(self) -> tuple[str, ...]:
        return self.outputs + self.inputs

    @property
    def controlled_inputs(self) -> tuple[str, ...]:
        return tuple(tag for tag in self.controlled if tag in self.inputs)


@dataclass(frozen=True)
class Sample:
    """One instant. Whatever is missing, Bad or out of range is NaN in `values`."""

    values: Array  # (sections, tags)
    out_of_range: Mask  # (sections, tags): the instrument answered, with a value that cannot be true
    suspended: Mask  # (sections,)
    learning: Mask | bool = True  # (sections,): whether a method that learns may extend its model
    tolerance: Array | float = 0.0  # (sections, tags): a smaller error is no alarm, for a method that heeds this
    share: Array | float = 0.0  # (sections, tags): nor is one under this share of the reading
    loose: Mask | None = None  # as `values`: read, but with an error that is not known, and is not to be blamed
    signals: Array | None = None  # (sections, signals): the set points and modes of its loops
    turn: Counts | int = 0  # (sections,): by so many samples, it does early what is done only now and then

    def at(self, where: Any) -> Self:
        """The part of a block at this index of its samples. `None` makes a block of one sample."""
        parts = {name: getattr(self, name) for name in ("values", "out_of_range", "suspended", "loose", "signals")}
        return replace(self, **{name: each[where] for name, each in parts.items() if each is not None})


@dataclass(frozen=True)
class Diagnosis:
    """One root cause. It has no suspects, and its kind is `upset`, when no hypothesis explains the change."""

    suspects: tuple[str, ...]  # likeliest first
    probabilities: tuple[float, ...]
    certainty: Certainty
    kind: Kind
    age: int  # samples since the estimated onset
    size: float = float("nan")  # reading less truth, in the first suspect's unit
    size_error: float = float("nan")  # one standard error
    corrected: float = float("nan")  # the first suspect's true value, within `size_error`
    sized_at: int | None = None  # for a delayed estimate: samples from the onset to the time that `size` refers to
    gain_percent: float = float("nan")  # for a gain error: reading / truth - 1
    one_witness: bool = False  # a change in the process near the first suspect would look the same
    shows_on: tuple[str, ...] = ()  # for an upset: the tags that it moves, most clearly first
    witnesses: tuple[str, ...] = ()  # the tags that say most about the first suspect's true value
    sizes: tuple[float, ...] = ()  # of each suspect's error, were it the one; empty if they are not known

    @property
    def subject(self) -> str:
        """The first suspect, or "" for an upset."""
        return self.suspects[0] if self.suspects else ""

    def unit_of_size(self, unit: str) -> str:
        """`unit` is the first suspect's."""
        return "s" if self.kind == Kind.SLUGGISH else unit

    @classmethod
    def upset(cls, age: int, shows_on: tuple[str, ...] = ()) -> Self:
        return cls((), (), Certainty.UNKNOWN, Kind.UPSET, age, shows_on=shows_on)

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        lists = "suspects", "probabilities", "shows_on", "witnesses", "sizes"
        names = {key: tuple(data.get(key, ())) for key in lists}
        return cls(**{**data, **names, "certainty": Certainty(data["certainty"]), "kind": Kind(data["kind"])})

    def among(self, names: Collection[str]) -> Self | None:
        """With its suspects and `shows_on` limited to `names`. None if its first suspect is not among those."""
        if self.suspects and self.suspects[0] not in names:
            return None
        kept = {name: chance for name, chance in zip(self.suspects, self.probabilities, strict=True) if name in names}
        shows_on = tuple(name for name in self.shows_on if name in names)
        sizes = tuple(size for name, size in zip(self.suspects, self.sizes, strict=False) if name in names)
        return replace(self, suspects=tuple(kept), probabilities=tuple(kept.values()), shows_on=shows_on, sizes=sizes)

    def size_of(self, suspect: str) -> float:
        """NaN if it is not known."""
        place = self.suspects.index(suspect)
        return self.size if place == 0 else self.sizes[place] if self.sizes else float("nan")

    def at(self, age: int, size: float, corrected: float) -> Self:
        """A copy for another sample. It is made at every sample of a fault, and `replace` is many times slower."""
        later = object.__new__(type(self))
        values = later.__dict__
        values.update(self.__dict__)
        values["age"], values["size"], values["corrected"] = age, size, corrected
        return later

    def carried_over(self) -> Self:
        """One sample later: the onset stays where it was, and the corrected value was for a reading that has passed."""
        return self.at(self.age + 1, self.size, float("nan"))

    def to_data(self) -> dict[str, Any]:
        """Plain data that JSON can hold."""
        lists = {"suspects": list(self.suspects), "probabilities": [float(each) for each in self.probabilities]}
        return vars(self) | lists | {"age": int(self.age), "sizes": list(self.sizes)}


Diagnoses = Mapping[int, tuple[Diagnosis, ...]]  # by section


@dataclass(frozen=True)
class TagHealth:
    """What is known of one section's tags, alarm or not. Arrays are (tags,), in the tags' units."""

    offset: Array  # reading less truth, on all the evidence; NaN where nothing checks the tag
    error: Array  # one standard error
    recent: Array  # the same from the last few samples alone
    recent_error: Array
    level: Array  # the mean reading over those
    learned: Mask  # the model has been extended beyond this tag's training range


@dataclass(frozen=True)
class Verdicts:
    """What one sample shows, before alarm delays."""

    state: NDArray[np.int8]  # (sections,) of State
    diagnoses: Diagnoses  # for sections in FAULT only; the main diagnosis first
    score: Array  # (sections,): the strongest test over its threshold, so above 1 is abnormal
    expected: Array  # (sections, tags): what the model expects each output to read; NaN where it has no view
    unchecked: Mask  # (sections, tags): left out of this verdict
    spikes: Mask  # (sections, tags): a spike was recognised at this sample
    extrapolating: Mask  # (sections,): inputs are outside the range seen in training
    estimates: Mapping[int, Mapping[str, float]] = field(default_factory=dict)  # from methods that reconcile
    coarsening: Array | None = None  # (sections, tags): the factor on the smallest detectable fault, where it varies
    withheld: Mask | None = None  # (sections, tags): read, but left out since they depend on a missing input
    saturated: Mask | None = None  # (sections, tags): the valves whose loops can do no more


DiagnosesBySample = Mapping[int, Diagnoses]
"""By sample, in order, and then by section. Samples without any are left out."""
_BY_SAMPLE = "diagnoses", "estimates"


@dataclass(frozen=True)
class VerdictBlock:
    """The `Verdicts` of many samples. Arrays have a first axis of samples."""

    state: NDArray[np.int8]
    diagnoses: DiagnosesBySample
    score: Array
    expected: Array
    unchecked: Mask
    spikes: Mask
    extrapolating: Mask
    coarsening: Array | None = None
    withheld: Mask | None = None
    saturated: Mask | None = None
    estimates: Mapping[int, Mapping[int, Mapping[str, float]]] = field(default_factory=dict)  # by sample and section

    @classmethod
    def of(cls, verdicts: Sequence[Verdicts]) -> Self:
        columns = {name: [getattr(each, name) for each in verdicts] for name in vars(verdicts[0])}
        parts: dict[str, Any] = {
            name: {time: dict(each) for time, each in enumerate(columns.pop(name)) if each} for name in _BY_SAMPLE
        }
        parts |= {name: np.array(each) for name, each in columns.items() if each[0] is not None}
        return cls(**parts)

    @classmethod
    def joined(cls, blocks: Sequence[Self]) -> Self:
        if len(blocks) == 1:
            return blocks[0]
        names = [name for name, each in vars(blocks[0]).items() if isinstance(each, np.ndarray)]
        starts = np.cumsum([0, *map(len, blocks)]).tolist()
        placed = list(zip(starts, blocks, strict=False))
        parts: dict[str, Any] = {
            name: {at + time: each for at, own in placed for time, each in getattr(own, name).items()}
            for name in _BY_SAMPLE
        }
        parts |= {name: np.concatenate([getattr(each, name) for each in blocks]) for name in names}
        return cls(**parts)

    def __len__(self) -> int:
        return len(self.state)

    def __getitem__(self, time: int) -> Verdicts:
        arrays = {name: each[time] for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        return Verdicts(**{name: getattr(self, name).get(time % len(self), {}) for name in _BY_SAMPLE}, **arrays)


class Diagnoser(Protocol):
    """Advances any number of sections whose designs share a `shape`, independently of each other."""

    def step(self, sample: Sample) -> Verdicts: ...

    def save(self, section: int) -> dict[str, Any]:
        """Plain data that JSON can hold."""

    def restore(self, section: int, saved: Mapping[str, Any]) -> None: ...

    def recall(self, section: int, saved: Mapping[str, Any], standing: Sequence[Diagnosis]) -> None:
        """Starts afresh from the next sample, and takes over the faults that a fresh filter might not find again."""


@runtime_checkable
class BlockDiagnoser(Protocol):
    """A diagnoser that is faster on many samples at once. The verdicts are those that `step` would give."""

    def advance(self, samples: Sample) -> VerdictBlock:
        """The arrays of `samples`, but for those that are given by section alone, have a first axis of samples."""


def advance(diagnoser: Diagnoser, samples: Sample) -> VerdictBlock:
    """As `BlockDiagnoser.advance`, for any diagnoser."""
    if isinstance(diagnoser, BlockDiagnoser):
        return diagnoser.advance(samples)
    return VerdictBlock.of([diagnoser.step(samples.at(time)) for time in range(len(samples.values))])


@runtime_checkable
class AdjustableDiagnoser(Protocol):
    """A diagnoser that can be told, between samples, what a person has found."""

    def accept(self, section: int, errors: Mapping[str, float], key: str, *, upset: bool = False) -> dict[str, float]:
        """Takes these tags' disagreement as normal, but for their true `errors`. It can end an `upset` too.

        Gives what it took for each tag that it could do this for, or NaN where that has no size.
        """

    def revoke(self, section: int, key: str) -> None:
        """Undoes what was accepted under this key, if anything was."""

    def renew(self, section: int, suspects: Collection[str]) -> None:
        """Ends their faults, and starts their evidence afresh. The name "" stands for an upset."""

    def coarsening_without(self, section: int, tags: Collection[str]) -> Array:
        """(tags,): the factor on each one's smallest detectable error. inf if none is found, and NaN if unknown."""


@runtime_checkable
class HealthDiagnoser(Protocol):
    """A diagnoser that can say, between samples, how far off each tag is."""

    def health(self, section: int) -> TagHealth | None:
        """None while it cannot tell."""


class Design(Protocol):
    """All that a method worked out off-line for one section: a frozen dataclass of names, numbers and arrays."""

    @property
    def roles(self) -> Roles: ...

    @property
    def suspects(self) -> tuple[str, ...]:
        """Every name that a diagnosis can hold: the tags, then any declared process faults."""

    @property
    def shape(self) -> Hashable:
        """Designs of one method with equal shapes can share a diagnoser."""
