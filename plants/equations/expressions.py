"""Arithmetic expressions, read by a grammar of their own. The text never reaches Python's compiler.

sum = product (("+" | "-") product)*        product = signed (("*" | "/") signed)*
signed = ("+" | "-") signed | power         power = atom (("^" | "**") signed)?
atom = number | name | function "(" sum ("," sum)* ")" | "(" sum ")"

The longest declared name that fits is taken whole, so `FT-101` is a tag if there is one, and else FT less 101. Any name
may also be put in backquotes.
"""

import bisect
import difflib
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, Literal, NamedTuple, NoReturn

MAX_LENGTH = 2000
MAX_DEPTH = 40
FUNCTIONS = {
    **dict.fromkeys(("abs", "cos", "exp", "log", "log10", "sign", "signed_sqrt", "sin", "sqrt", "tanh"), 1),
    **dict.fromkeys(("max", "min"), 2),
}
NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")

_NUMBER = r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
_TOKEN, _TAG_TOKEN = (
    re.compile(rf"{_NUMBER}|`(?P<quoted>[^`]+)`|(?P<name>{name})|\*\*|\S")
    for name in (NAME.pattern, r"[^\W\d]\w*(?:\.\w+|-\d\w*)*")
)
_NAME_END = re.compile(r"(?<=\S)(?!\w|\.\w)")
_LONGEST_NAME = 200


class Term(NamedTuple):
    """One step in postfix order: push a number or a name's value, or apply an operation to `arguments` values."""

    kind: Literal["number", "name", "operation"]
    text: str
    arguments: int = 0


Expression = tuple[Term, ...]


def parse(text: str, names: Collection[str], *, any_tag: bool = False) -> Expression:
    """Raises ValueError, with the position and the cure, unless `text` is arithmetic on `names`, or on `any_tag`."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"it has {len(text)} characters, over {MAX_LENGTH}. Move parts of it to `definitions`.")
    return _Parser(text, names, any_tag).whole()


def names_in(expression: Expression) -> set[str]:
    return {term.text for term in expression if term.kind == "name"}


def evaluate(
    expression: Expression,
    values: Mapping[str, Any],
    operations: Mapping[str, Callable[..., Any]],
    number: Callable[[float], Any],
) -> Any:
    """`operations` holds the functions, + - * / ^ and "negate", for whatever type `values` and `number` give."""
    stack: list[Any] = []
    for term in expression:
        if term.kind == "operation":
            stack[-term.arguments :] = [operations[term.text](*stack[-term.arguments :])]
        else:
            stack.append(values[term.text] if term.kind == "name" else number(float(term.text)))
    return stack[0]


def closest(word: str, known: Collection[str], otherwise: str) -> str:
    close = difflib.get_close_matches(word[:80], list(known), n=1)
    return f"Did you mean '{close[0]}'?" if close else otherwise


def _tokens(text: str, names: Collection[str], pattern: re.Pattern[str]) -> Iterator[tuple[str, str | None, int]]:
    """Each with its kind and its position."""
    ends, at = [each.start() for each in _NAME_END.finditer(text)], 0
    while match := pattern.search(text, at):
        start = match.start()
        near = ends[bisect.bisect(ends, start) : bisect.bisect(ends, start + _LONGEST_NAME)]
        if at := next((end for end in reversed(near) if text[start:end] in names), 0):
            yield text[start:at], "name", start
        else:
            at = match.end()
            yield match["quoted"] or match[0], match.lastgroup, start
    yield "", None, len(text)


class _Parser:
    def __init__(self, text: str, names: Collection[str], any_tag: bool) -> None:
        self._tokens = list(_tokens(text, names, _TAG_TOKEN if any_tag else _TOKEN))
        self._names, self._any_tag = names, any_tag
        self._at = 0
        self._terms: list[Term] = []

    def whole(self) -> Expression:
        self._sum(0)
        if self._next:
            self._unexpected("an operator (+ - * / ^)")
        return tuple(self._terms)

    @property
    def _next(self) -> str:
        return self._tokens[self._at][0]

    def _take(self, *choices: str) -> str:
        if (token := self._next) not in choices:
            return ""
        self._at += 1
        return token

    def _sum(self, depth: int) -> None:
        self._product(depth)
        while operator := self._take("+", "-"):
            self._product(depth)
            self._terms.append(Term("operation", operator, 2))

    def _product(self, depth: int) -> None:
        self._signed(depth)
        while operator := self._take("*", "/"):
            self._signed(depth)
            self._terms.append(Term("operation", operator, 2))

    def _signed(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            self._refuse(f"nested more than {MAX_DEPTH} deep. Move parts of it to `definitions`.")
        if sign := self._take("+", "-"):
            self._signed(depth + 1)
            if sign == "-":
                self._terms.append(Term("operation", "negate", 1))
            return
        self._atom(depth)
        if self._take("^", "**"):
            self._signed(depth + 1)
            self._terms.append(Term("operation", "^", 2))

    def _atom(self, depth: int) -> None:
        token, kind, _ = self._tokens[self._at]
        if self._take("("):
            self._sum(depth + 1)
            self._expect(")")
        elif kind is None:
            self._unexpected("a number, a name or '('")
        elif kind == "number":
            if math.isinf(float(token)):
                self._refuse("the number is too large. Keep it under 1e308.")
            self._terms.append(Term("number", token))
            self._at += 1
        elif token in FUNCTIONS and kind != "quoted":
            self._call(token, depth)
        elif token in self._names or (self._any_tag and self._tokens[self._at + 1][0] != "("):
            self._terms.append(Term("name", token))
            self._at += 1
        elif self._tokens[self._at + 1][0] == "(":
            self._refuse(f"unknown function {token!r:.40}. Choose from {', '.join(sorted(FUNCTIONS))}.")
        else:
            cure = closest(token, self._names, "Declare it, for example under `parameters`.")
            self._refuse(f"unknown name {token!r:.40}. {cure}")

    def _call(self, function: str, depth: int) -> None:
        self._at += 1
        form = f", as in {function}({', '.join('ab'[: FUNCTIONS[function]])})"
        for index in range(FUNCTIONS[function]):
            self._expect("," if index else "(", form)
            self._sum(depth + 1)
        self._expect(")", form)
        self._terms.append(Term("operation", function, FUNCTIONS[function]))

    def _expect(self, token: str, form: str = "") -> None:
        if not self._take(token):
            self._unexpected(f"'{token}'{form}")

    def _unexpected(self, wanted: str) -> NoReturn:
        found = f"{self._next!r:.40}" if self._next else "the end"
        self._refuse(f"found {found}. Write {wanted} here.")

    def _refuse(self, problem: str) -> NoReturn:
        raise ValueError(f"at character {self._tokens[self._at][2] + 1}: {problem}")
