"""Opening a file by its content: text, gzip, a workbook or Parquet. Text is never held whole."""

import csv
import gzip
import io
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import polars as pl

from agent.errors import InputError

MAX_MB = 2000
MAX_ROWS = 50_000_000
MAX_VALUES = 200_000_000  # of the tags in use
MAX_PACKING = 200  # compression ratio, once over 100 MB is unpacked; real exports reach 30
BLOCK_BYTES = 1 << 23

Blocks = Callable[[], Iterator[bytes]]
"""Gives the content from its start, each time that it is called."""


def open_export(path: Path) -> Blocks | pl.LazyFrame:
    """The bytes of a text file, or the typed columns of a Parquet file."""
    try:
        # A pipe can be read only once.
        source = path if path.is_file() else b"".join(_limited(path, _blocks(path, path)))
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}.") from error
    size = len(source) if isinstance(source, bytes) else path.stat().st_size
    if size > MAX_MB * 1e6:
        raise _too_large(path)

    def blocks() -> Iterator[bytes]:
        return _limited(path, _blocks(path, source), size)

    start = next(blocks(), b"")
    if start.startswith(b"PAR1"):
        return _parquet(path, b"".join(blocks()))
    if start.startswith(b"PK\x03\x04"):
        text = _sheet(path, b"".join(blocks()))
        return lambda: _blocks(path, text)
    return blocks


def _blocks(path: Path, source: Path | bytes) -> Iterator[bytes]:
    try:
        with io.BufferedReader(io.BytesIO(source)) if isinstance(source, bytes) else source.open("rb") as file:
            stream = gzip.open(file) if file.peek(2)[:2] == b"\x1f\x8b" else file  # noqa: SIM115
            yield from iter(lambda: stream.read(BLOCK_BYTES), b"")
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: a damaged gzip file. Copy or export it again.") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from error


def _limited(path: Path, blocks: Iterator[bytes], packed: float = MAX_MB * 1e6) -> Iterator[bytes]:
    size = 0
    for block in blocks:
        size += len(block)
        _require_size(path, size, packed)
        yield block


def _require_size(path: Path, size: int, packed: float) -> None:
    if size > MAX_MB * 1e6:
        raise _too_large(path)
    if size > max(1e8, MAX_PACKING * packed):
        raise InputError(
            f"{path}: it unpacks to over the limit of {MAX_PACKING} times its size, as no export does. "
            "If it is a record, unpack it first."
        )


def _too_large(path: Path) -> InputError:
    return InputError(f"{path}: unpacked, it is larger than the limit of {MAX_MB} MB. Split it.")


def too_many_rows(path: Path) -> InputError:
    return InputError(f"{path}: more than the limit of {MAX_ROWS:,} rows. Split it, or export at a longer period.")


def _parquet(path: Path, data: bytes) -> pl.LazyFrame:
    try:
        scan = pl.scan_parquet(io.BytesIO(data))
        kinds = scan.collect_schema()
        if scan.select(pl.len()).collect().item() > MAX_ROWS:
            raise too_many_rows(path)
        return scan.select(
            pl.nth(i).cast(pl.Float64 if kind.is_numeric() else pl.String)
            if kind != pl.Duration
            else pl.nth(i).dt.total_milliseconds() / 1000
            for i, kind in enumerate(kinds.dtypes())
            if not kind.is_nested()
        )
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise InputError(f"{path}: a damaged Parquet file. Copy or export it again.") from error


def _sheet(path: Path, data: bytes) -> bytes:
    """The one sheet that holds samples, as CSV. Formulas give their saved results, and are never run."""
    import openpyxl

    sheets = {}
    try:
        _require_size(path, sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()), len(data))
        with warnings.catch_warnings(action="ignore"):
            for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # type: ignore[attr-defined, union-attr, unused-ignore]
                text = io.StringIO()
                samples = 0
                writer = csv.writer(text, lineterminator="\n")
                for row in sheet.iter_rows(values_only=True):
                    writer.writerow(" ".join(str(cell).split()) if cell is not None else "" for cell in row)
                    samples += sum(cell is not None for cell in row) > 1 and any(str(c)[:1].isdigit() for c in row)
                sheets[sheet.title] = (samples, "sep=,\n" + text.getvalue())
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can raise nearly anything
        raise InputError(f"{path}: not an xlsx workbook that can be read. Save it again, or as CSV.") from error
    most, fullest = max(sheets.values(), default=(0, ""))
    full = [name for name, (samples, _) in sheets.items() if samples and (samples > 20 or samples == most)]
    if len(full) > 1:
        raise InputError(f"{path}: sheets {', '.join(full)} all hold samples. Save each as a file of its own.")
    return fullest.encode()
