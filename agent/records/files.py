"""Opening a file by its content: text, gzip, a workbook or Parquet."""

import codecs
import csv
import gzip
import io
import warnings
import zipfile
import zlib
from pathlib import Path

import polars as pl

from agent.errors import InputError
from agent.files import read_bytes

MAX_MB = 2000
MAX_VALUES = 500_000_000


def load(path: Path) -> bytes | pl.DataFrame:
    """UTF-8 text whose lines end in a bare newline, or the typed columns of a Parquet file."""
    data = read_bytes(path, MAX_MB)
    if data.startswith(b"\x1f\x8b"):
        data = _unzipped(path, data)
    if data.startswith(b"PAR1"):
        return _parquet(path, data)
    if data.startswith(b"PK\x03\x04"):
        return _sheet(path, data)
    text = _utf8(path, data)
    return text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


def _too_large(path: Path) -> InputError:
    return InputError(f"{path}: unpacked, it is larger than the limit of {MAX_MB} MB. Split it.")


def _unzipped(path: Path, packed: bytes) -> bytes:
    data = io.BytesIO()
    try:
        with gzip.open(io.BytesIO(packed)) as file:
            while data.write(file.read(1 << 22)):
                if data.tell() > MAX_MB * 1_000_000:
                    raise _too_large(path)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: a damaged gzip file. Copy or export it again.") from error
    return data.getvalue()


def _utf8(path: Path, data: bytes) -> bytes:
    if data.isascii() and b"\0" not in data:
        return data
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif data[1:200:2].count(0) > len(data[:200]) / 3:
        encodings = ["utf-16-le"]
    elif data[:200:2].count(0) > len(data[:200]) / 3:
        encodings = ["utf-16-be"]
    else:
        text = data.decode(errors="replace")
        if "\0" not in text and 0 < text.count("\ufffd") * 2 <= len(data) - len(text):  # UTF-8 with a stray byte
            return text.replace("\ufeff", "").encode()
        encodings = ["utf-8", "cp1252"]
    for encoding in encodings:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\ufeff", "").encode()
    raise InputError(f"{path}: not a text file, an xlsx workbook or Parquet. Save it as UTF-8 CSV.")


def _parquet(path: Path, data: bytes) -> pl.DataFrame:
    try:
        scan = pl.scan_parquet(io.BytesIO(data))
        kinds = scan.collect_schema()
        if scan.select(pl.len()).collect().item() * len(kinds) > MAX_VALUES:
            raise _too_large(path)
        return scan.select(
            pl.nth(i).cast(pl.Float64 if kind.is_numeric() else pl.String)
            if kind != pl.Duration
            else pl.nth(i).dt.total_milliseconds() / 1000
            for i, kind in enumerate(kinds.dtypes())
            if not kind.is_nested()
        ).collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise InputError(f"{path}: a damaged Parquet file. Copy or export it again.") from error


def _sheet(path: Path, data: bytes) -> bytes:
    """The one sheet that holds samples, as CSV. Formulas give their saved results, and are never run."""
    import openpyxl

    sheets = {}
    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_MB * 1_000_000:
            raise _too_large(path)
        with warnings.catch_warnings(action="ignore"):
            for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # type: ignore[attr-defined, union-attr, unused-ignore]
                text, samples = io.StringIO(), 0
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
