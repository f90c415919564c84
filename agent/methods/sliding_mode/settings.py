"""What a user may choose of the sliding-mode observer."""

from dataclasses import dataclass, field

from agent.diagnosis.model import SectionModel, Setting
from agent.errors import suggest


@dataclass(frozen=True)
class SlidingMode:
    estimated: tuple[str, ...] | None = None  # of the uncertain parameters; None for those that can be told apart
    set_points: dict[str, float | str] = field(default_factory=dict)  # by controlled output: a number, or an input tag


def _check(chosen: SlidingMode, model: SectionModel) -> None:
    tags = [each for each in chosen.set_points.values() if isinstance(each, str)]
    for key, names, known, kind in (
        ("estimated", chosen.estimated or (), model.equations.uncertain if model.equations else (), "uncertain"),
        ("set_points", chosen.set_points, model.roles.outputs, "an output"),
        ("set_points", tags, model.roles.inputs, "an input"),
    ):
        for name in set(names) - set(known):
            raise ValueError(f"sliding_mode.{key}: {name!r:.40} is not {kind}. {suggest(name, known)}")


SETTINGS = Setting("sliding_mode", SlidingMode, SlidingMode(), _check)
