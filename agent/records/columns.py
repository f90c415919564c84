"""A table's cells, a column at a time. Those of a large file wait on disk, so that memory follows the tags in use."""

import itertools
import shutil
import tempfile
import weakref
from collections.abc import Iterable
from pathlib import Path

import polars as pl

from agent.errors import InputError

_SAMPLE = 200  # cells


class Columns:
    """Each column is text or Float64, and null where blank."""

    def __init__(self, path: Path, parts: Iterable[pl.DataFrame] | pl.LazyFrame) -> None:
        self._path = path
        self._samples: dict[int, pl.Series] = {}
        self._latest: tuple[int, pl.Series] | None = None
        self._source: pl.DataFrame | pl.LazyFrame = parts if isinstance(parts, pl.LazyFrame) else self._kept(parts)
        self._names = self._source.collect_schema().names()

    def __len__(self) -> int:
        return len(self._names)

    def __getitem__(self, column: int) -> pl.Series:
        if isinstance(self._source, pl.DataFrame):
            return self._source.to_series(column)
        if self._latest is None or self._latest[0] != column:
            self.release()
            self._latest = column, self._collected(self._source.select(pl.nth(column))).to_series()
        return self._latest[1]

    def release(self) -> None:
        self._latest = None

    def head(self, rows: int) -> pl.DataFrame:
        return self._collected(self._source.lazy().head(rows))

    def sample(self, column: int) -> pl.Series:
        """Up to a few hundred filled cells as text, from all along the column."""
        if column not in self._samples:
            self._samples[column] = _thinned(self[column])
        return self._samples[column]

    def _collected(self, query: pl.LazyFrame) -> pl.DataFrame:
        try:
            return query.collect()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise InputError(f"{self._path}: a damaged file. Copy or export it again.") from error

    def _kept(self, parts: Iterable[pl.DataFrame]) -> pl.DataFrame | pl.LazyFrame:
        parts = iter(parts)
        first = list(itertools.islice(parts, 2))
        if len(first) == 1:
            return first[0]
        try:
            folder = Path(tempfile.mkdtemp(prefix="plantwatch-"))
            files: list[Path] = []
            samples = []
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            for part in itertools.chain([first.pop(0), first.pop()], parts):
                files.append(folder / f"{len(files)}.arrow")
                part.write_ipc(files[-1], compression="zstd")
                samples.append([_thinned(column, 20).to_list() for column in part.get_columns()])
        except (OSError, pl.exceptions.PolarsError) as error:
            raise InputError(f"{self._path}: it needs room in {tempfile.gettempdir()}: {error}. Set TMPDIR.") from error
        for column, cells in enumerate(zip(*samples, strict=True)):
            self._samples[column] = _thinned(pl.Series(list(itertools.chain(*cells)), dtype=pl.String))
        return pl.scan_ipc(files)


def _thinned(cells: pl.Series, most: int = _SAMPLE) -> pl.Series:
    cells = cells.drop_nulls()
    odd_stride = (len(cells) // most) | 1
    return cells.gather_every(odd_stride).cast(pl.String)
