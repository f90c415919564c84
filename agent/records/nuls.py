"""NUL bytes in text: a logger's padding, or what a power cut left of a block on its card."""

import re

_BLOCK = 16  # NULs in a row: so many stand for lost text, and fewer are padding
_NEAR = 5  # lines on each side of a damaged one that show what a row is like
_LONG_RUN = re.compile(rb"\0{%d,}" % _BLOCK)
_IN_NUMBER = re.compile(rb"[-\d.:]\0+[\d.:]")
_CONTROL = bytes([*range(1, 9), *range(14, 26), *range(28, 32)])


def shortened(data: bytes) -> bytes:
    """Megabytes of padding would pass for one long line."""
    return _LONG_RUN.sub(b"\0" * _BLOCK, data).replace(b"\r\0\n", b"\r\n")


def is_binary(start: bytes) -> bool:
    """Whether a file that starts so, and holds NULs, is something other than lines of text."""
    text = start.replace(b"\0", b"")
    controls = len(text) - len(text.translate(None, _CONTROL))
    lines = text.count(b"\n") + text.count(b"\r")
    return not lines or controls * 100 > len(text) or len(re.findall(rb"\0+", start)) * 3 > len(text)


def mended(block: bytes) -> tuple[bytes, list[int]]:
    """The same lines without NULs, and the indices of those from which a torn row was removed."""
    lines = block.split(b"\n")
    holed = [i for i, line in enumerate(lines) if b"\0" in line]
    padded = len(holed) * 2 > len(lines) > 3  # to a fixed width
    repairs, torn = {}, []
    for i in holed:
        near = [line for line in lines[max(i - _NEAR, 0) : i + _NEAR + 1] if _is_sound_row(line)]
        if _has_lost_digits(lines[i], near) or (i and not padded and _has_lost_text(lines[i], near)):
            # Closing the hole would make a wrong number. A logger that starts again writes a whole row after it.
            before, _, after = lines[i].rpartition(b"\0")
            repairs[i] = after if _is_whole(after, near) else b""
            if before.strip(b"\0") or not repairs[i]:
                torn.append(i)
    return b"\n".join(repairs.get(i, line) for i, line in enumerate(lines)).replace(b"\0", b""), torn


def _is_sound_row(line: bytes) -> bool:
    return b"\0" not in line and len(re.findall(rb"\d", line)) * 4 > len(line)


def _has_lost_digits(line: bytes, near: list[bytes]) -> bool:
    """A NUL within a number has taken a digit's place, unless the number is as long without it as those near it."""
    if not _IN_NUMBER.search(line):
        return False
    usual = {cell for each in near for cell in enumerate(_shape(each))}
    holed = [(i, cell.replace(b"\0", b"")) for i, cell in enumerate(_shape(line)) if _IN_NUMBER.search(cell)]
    return bool(_LONG_RUN.search(line)) or not usual.issuperset(holed)


def _has_lost_text(line: bytes, near: list[bytes]) -> bool:
    """Whether a long run has taken a part of a row. At the row's end, it has if the last cell is short."""
    if not near or not re.search(rb"\d", line) or not _LONG_RUN.search(line):
        return False
    if _LONG_RUN.search(text := line.rstrip(b"\0")):
        return True
    return text[-1:] in b"0123456789.-" and all(len(_shape(text)[-1]) < len(_shape(each)[-1]) for each in near)


def _is_whole(line: bytes, near: list[bytes]) -> bool:
    shape = _shape(line)
    return any(len(shape) == len(other) and shape[0] == other[0] for other in map(_shape, near))


def _shape(line: bytes) -> list[bytes]:
    """The cells, with every digit a zero."""
    mark = next((bytes([mark]) for mark in b"\t;|," if mark in line), None)
    return re.sub(rb"\d", b"0", line).split(mark) or [b""]
