"""The alarms of one group's sections. One that stands as it was is left alone, and brought up to date when needed."""

from collections.abc import Callable, Mapping

from agent.diagnosis.interface import Diagnoses
from agent.diagnosis.lasting import changed_rows
from agent.monitor.events import Alarm, Moment
from agent.monitor.lifecycle import Lifecycle


class GroupAlarms:
    def __init__(self, new_lifecycle: Callable[[int], Lifecycle]) -> None:
        self.restless: set[int] = set()  # the rows whose alarms can change with time alone, or stand
        self._new_lifecycle = new_lifecycle
        self._lifecycles: dict[int, Lifecycle] = {}
        self._unsteady: set[int] = set()  # those that need each sample
        self._touched: set[int] = set()  # since `as_changed`
        self._shown: dict[int, tuple[Alarm, ...]] = {}
        self._diagnoses: Diagnoses = {}  # of the last sample
        self._moment_of: Callable[[int], Moment] | None = None  # of the same, by row

    def __contains__(self, row: int) -> bool:
        return row in self._lifecycles

    def of(self, row: int) -> Lifecycle:
        """As of the last sample. After changing it, say so with `touch`."""
        if row not in self._lifecycles:
            self._lifecycles[row] = self._new_lifecycle(row)
        if self._moment_of and row not in self._unsteady and row in self._diagnoses:
            self._lifecycles[row].catch_up(self._moment_of(row).wall, self._diagnoses[row])
        return self._lifecycles[row]

    def forget(self, row: int) -> bool:
        """Whether it has had any."""
        return self._lifecycles.pop(row, None) is not None

    def step(
        self, diagnoses: Diagnoses, suspended: Callable[[int], bool], moment_of: Callable[[int], Moment]
    ) -> dict[int, Exception]:
        """Gives what any row has raised."""
        rows, errors = sorted(self._unsteady | changed_rows(self._diagnoses, diagnoses)), {}
        for row in rows:
            try:
                self.of(row).step(moment_of(row), diagnoses.get(row, ()), suspended=suspended(row))
            except Exception as error:
                errors[row] = error
        self._diagnoses, self._moment_of = diagnoses, moment_of
        for row in rows:
            self.touch(row)
            if row not in errors and self._lifecycles[row].steady:
                self._unsteady.remove(row)
        return errors

    def touch(self, row: int) -> None:
        self._unsteady.add(row)
        self._touched.add(row)
        (self.restless.discard if self.of(row).resting else self.restless.add)(row)

    def as_changed(self) -> Mapping[int, tuple[Alarm, ...]]:
        """By row. It is replaced, never changed."""
        if self._touched:
            self._shown = self._shown | {row: self.of(row).alarms for row in self._touched}
            for row in self._touched:
                if not self._shown[row]:
                    del self._shown[row]
            self._touched.clear()
        return self._shown
