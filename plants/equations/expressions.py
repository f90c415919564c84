"""Arithmetic expressions, read by a grammar of their own. The text never reaches Python's compiler.

sum = product (("+" | "-") product)*        product = signed (("*" | "/") signed)*
signed = ("+" | "-") signed | power         power = atom (("^" | "**") signed)?
atom = number | name | function "(" sum ("," sum)* ")" | "(" sum ")"
"""

import difflib
import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal, NamedTuple, NoReturn

MAX_LENGTH = 2000
MAX_DEPTH = 40
FUNCTIONS = {
    **dict.fromkeys(("abs", "cos", "exp", "log", "log10", "sign", "signed_sqrt", "sin", "sqrt", "tanh"), 1),
    **dict.fromkeys(("max", "min"), 2),
}
NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")

_TOKEN = re.compile(rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME.pattern})|\*\*|\S")


class Term(NamedTuple):
    """One step in postfix order: push a number or a name's value, or apply an operation to `arguments` values."""

    kind: Literal["number", "name", "operation"]
    text: str
    arguments: int = 0


Expression = tuple[Term, ...]


def parse(text: str, names: Collection[str]) -> Expression:
    """Raises ValueError, with the position and the cure, unless `text` is arithmetic on `names`."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"it has {len(text)} characters, over {MAX_LENGTH}. Move parts of it to `definitions`.")
    return _Parser(text, names).whole()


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


class _Parser:
    def __init__(self, text: str, names: Collection[str]) -> None:
        self._tokens = [(match[0], match.lastgroup, match.start()) for match in _TOKEN.finditer(text)]
        self._tokens.append(("", None, len(text)))
        self._names = names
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
        elif token in FUNCTIONS:
            self._call(token, depth)
        elif token in self._names:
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
