"""What a person most likely meant by a line that YAML reads in another way, and how to write that."""

import re

_VALUE = r"(?:[^\s:]:|^\s*-|[\[,])[ \t]+|\["  # what stands before a value
_RESERVED = re.compile(rf"(?:{_VALUE})(?P<mark>[%@`*&!|>,\]}}]|[-?:](?=[\s,}}\]]|$))")
_QUOTED = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'""")
_DECIMAL_COMMA = re.compile(r"[-+]?\d[\d.]*,\d+(?:[eE][-+]?\d+)? ?[\w%]{0,3}")
_PATH = re.compile(r"([A-Za-z]:|\.{1,2})\\|\\\\|[^=]*\.[A-Za-z]\w{1,4}$")

BACKSLASH = "In double quotes, a backslash starts an escape such as \\n. Use single quotes, as in 'C:\\plant\\state'."


def syntax_cure(lines: list[str], line: int, problem: str, began: int) -> str:
    """The parser may report an error a line or two after its cause. What it was reading starts on line `began`."""
    if "escape" in problem or "hexdecimal" in problem or "hexadecimal" in problem:
        return BACKSLASH
    for number in dict.fromkeys([*range(min(line, len(lines) - 1), max(line - 3, -1), -1), min(began, len(lines) - 1)]):
        text = lines[number]
        if "\t" in text.partition(":")[0]:
            return "Indent with spaces, not tabs."
        if any(character.isspace() and not character.isascii() for character in text.partition("#")[0]):
            return f"Line {number + 1} holds a no-break or other special space. Type a plain one in its place."
        if text.startswith("```"):
            return "Remove the ``` lines that came with the pasted text."
        plain = re.sub(r"(^|\s)#.*", "", _QUOTED.sub("x", text))
        if '\\"' in plain:
            return f"The quote on line {number + 1} is not closed. {BACKSLASH}"
        if number in (line, began) and (cure := _needs_quotes(plain, problem)):
            return cure
    return "Check the indentation, brackets and quotes."


def _needs_quotes(plain: str, problem: str) -> str | None:
    """`plain` is a line without its comment and its quoted texts."""
    for found in _RESERVED.finditer(plain):
        if not re.match(r"[&*][\w-]+|[|>][-+]?[1-9]?[-+]?\s*$|(?<=\[)\]|(?<=[,\s])[\]}]", plain[found.start("mark") :]):
            return starts_with(found["mark"])
    if "mapping values" in problem and re.search(r": [^{]*\S:( |$)", plain):
        return "Put text that holds ': ' in quotes, and each key on a line of its own."
    if re.search(r"\{.*: [^,{\[]*[^\s,{\[] ?\[|: \[[^\]]*\] *[^\s,}\]]", plain):
        return "Put text that holds brackets in quotes."
    return None


def starts_with(mark: str) -> str:
    return f"Text that starts with {mark} needs quotes, as in '{mark}'."


def value_cure(line: str, key: str, value: object) -> str | None:
    """For a `value` that the schema refuses, written after `key` on `line`."""
    if isinstance(value, str) and _DECIMAL_COMMA.fullmatch(value):
        return decimal_comma(value)
    written = line.partition(f"{key}:")[2].strip()
    if isinstance(value, list) and len(value) > 2 and re.match(r"\[[-+\d., ]*\d,\d[-+\d., ]*\]", written):
        return "A comma parts the items of a list. Write decimals with a point, as in [0.5, 10.5]."
    if value in (None, "") and written[:1] in ("#", "&", "|", ">") and not written.startswith("# "):
        return starts_with(written[0])
    return None


def decimal_comma(number: str) -> str:
    pointed = number.replace(".", "").replace(",", ".")
    return f"Write a decimal point and no thousands mark: {pointed} in place of {number}."


def split_number(before: str, key: str) -> str | None:
    """In braces, the comma of `scale: 0,1` ends the value, and `1` becomes a key. `before` is the line up to `key`."""
    number = re.search(r":\s+([-+]?\d[\d.]*,)$", before)
    return number[1] + key if number and _DECIMAL_COMMA.fullmatch(number[1] + key) else None


def has_stray_escape(written: str) -> bool:
    """Whether text between double quotes is a path or a name, whose backslashes were not meant as escapes."""
    escapes = set(re.findall(r"\\(.)", written)) - set('\\"/uU')
    if _PATH.match(written):
        return bool(escapes)
    return bool(escapes & set("abefv0"))  # tabs and line ends may be meant
