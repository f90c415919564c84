"""What a method's folder declares, and how its files are found.

    __init__.py    METHOD       a `Method`, with its settings; light, for every command imports it
    design.py      DESIGN       the frozen dataclass that fitting gives and the model file stores
    fit.py         fit          (model, values, progress) -> the design, and notes; `relearn` may stand beside it
    diagnoser.py   DIAGNOSER    (one design per section) -> a `Diagnoser`
    check.py       explain      (design) -> the lines that `check` prints; also `isolability` and `witnesses`, if any

Each file is imported when it is first needed, so a running agent loads no fitting code and no unused method.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from agent.diagnosis.declared import StepResponse
from agent.diagnosis.interface import Array, Design, Diagnoser
from agent.diagnosis.model import SectionModel, Setting
from agent.diagnosis.screened import ScreenedDiagnoser
from agent.diagnosis.screening import TagStatistics

Progress = Callable[[float], None]
Names = Callable[[SectionModel], tuple[str, ...]]


@dataclass(frozen=True)
class Isolability:
    """What a design can detect and tell apart."""

    suspects: tuple[str, ...]
    detectable: Array  # the smallest sudden bias that is found, in each suspect's unit; inf for never
    angles_deg: Array  # between the lasting signatures, after whitening


@dataclass(frozen=True)
class Method:
    """One way to diagnose a section. `package` is its folder."""

    package: str
    suspects: Names = lambda model: model.roles.tags  # what it can blame
    estimates: Names = lambda model: ()  # what its verdicts carry reconciled values of
    estimates_late: Callable[[Any], int] = lambda design: 0  # samples, for those that are no tag
    settings: tuple[Setting[Any], ...] = ()  # its own keys in the model file
    with_responses: Callable[[SectionModel, Sequence[StepResponse]], SectionModel] | None = None  # --step-response
    fit_options: Mapping[str, Any] = field(default_factory=dict)  # for two methods that differ only in their fit
    earlier: Mapping[int, str] = field(default_factory=dict)  # by model version: a design that has `added_to`
    has_interval: bool = True  # its limits follow the false-alarm interval
    screens: bool = False  # its diagnoser uses `Screen` itself; any other is wrapped in a `ScreenedDiagnoser`
    keeps_offsets: bool = False  # of every tag, alarm or not
    heeds_tolerance: bool = False  # it raises no alarm for a smaller error
    follows_precedents: bool = False  # its `fit` takes `precedents`, to spare the copies of a unit some choices
    slow: bool = False  # a live section steps on a thread of its own, and `evaluate` tries less

    @property
    def design(self) -> type[Design]:
        kind: type[Design] = self._file("design").DESIGN
        return kind

    def fit(
        self, model: SectionModel, values: Array, progress: Progress, precedents: list[Any] | None = None
    ) -> tuple[Design, list[str]]:
        """`values` is (samples, tags) of normal running, NaN where bad. Raises ValueError, with the cure."""
        options = {**self.fit_options, **({"precedents": precedents} if self.follows_precedents else {})}
        design, notes = self._file("fit").fit(model, values, progress, **options)
        return design, notes

    def relearn(self, model: SectionModel, values: Array, earlier: Design) -> Iterator[tuple[Design, list[str]]]:
        """Designs for a plant that has changed, the least changed first. The last is that of `fit`."""
        if own := getattr(self._file("fit"), "relearn", None):
            yield from own(model, values, earlier)
        yield self.fit(model, values, lambda _: None)

    def diagnoser(self, designs: Sequence[Design]) -> Diagnoser:
        made: Diagnoser = self._file("diagnoser").DIAGNOSER(designs)
        return made

    def screened_diagnoser(self, designs: Sequence[Design], models: Sequence[SectionModel]) -> Diagnoser:
        if self.screens:
            return self.diagnoser(designs)
        unknown = TagStatistics.unknown(len(designs[0].roles.tags))
        return ScreenedDiagnoser(designs, [model.tag_statistics or unknown for model in models], self.diagnoser)

    def explain(self, design: Design) -> list[str]:
        return list(self._file("check").explain(design))

    def isolability(self, design: Design) -> Isolability | None:
        """None for a method that does not work these figures out."""
        describe = getattr(self._file("check"), "isolability", None)
        return describe(design) if describe else None

    def witnesses(self, design: Design, tag: str) -> tuple[str, ...]:
        """The tags that have most say in its true value. All the others, for a method that does not rank them."""
        rank = getattr(self._file("check"), "witnesses", None)
        return rank(design, tag) if rank else tuple(each for each in design.roles.tags if each != tag)

    def _file(self, name: str) -> Any:
        return import_module(f"{self.package}.{name}")
