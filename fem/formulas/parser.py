"""From text to a formula, by precedence climbing."""

from __future__ import annotations

import dataclasses
import difflib
import functools
import math
import numbers
import re
from typing import NoReturn, TypeAlias

from fem.formulas.formula import FUNCTIONS, Formula
from oed.errors import InputError

Scalar: TypeAlias = "float | str | Formula"
"""A number, or a formula that may still be text."""

MAX_LENGTH = 2000
MAX_DEPTH = 100

# Word characters include superscripts, which must not pass for a part of a name or a number.
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|\*\*|[<>=!]=|\S"
)
_LOOKALIKES = {0x2212: "-", 0x2013: "-", 0xD7: "*", 0xB7: "*"}
_COMPARISON, _SIGN = 4, 7
_PRECEDENCE = {
    "or": 1,
    "and": 2,
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON),
    **dict.fromkeys("+-", 5),
    **dict.fromkeys("*/%", 6),
    **dict.fromkeys(("**", "^"), 8),
}
_SPELLINGS = {"**": "pow", "^": "pow", "%": "mod", "ln": "log"}
_SPELLINGS |= {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2")}
_HINTS = {",": "Write decimals with a point.", "=": "Write == to compare."}


def read(value: Scalar, key: str | None = None) -> Formula:
    """Return a number or a text as a formula, blaming any fault on `key`."""
    if isinstance(value, Formula):
        return value
    if isinstance(value, str):
        try:
            return parse(value)
        except InputError as error:
            raise InputError(str(error), key=key) from None
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{key or 'it'} must be a finite number or a formula, got {value!r}", key)
    return Formula(float(value))


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> Formula:
    """Return the formula that `text` spells, or raise `InputError`."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"a formula has at most {MAX_LENGTH:,} characters, got {len(text):,}.")
    parser = _Parser(text)
    formula = parser.expression(0, 0)
    parser.expect("")
    return dataclasses.replace(formula, text=text.strip())


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        found = _TOKEN.finditer(text.translate(_LOOKALIKES))
        self._tokens = [("", None), *reversed([(token[0], token.lastgroup) for token in found])]

    def expression(self, weakest: int, nesting: int) -> Formula:
        """Read operands joined by operators that bind more tightly than `weakest`."""
        self._limit(nesting)
        left, compared = self._operand(nesting + 1), None
        while (precedence := _PRECEDENCE.get(self._next, 0)) > weakest:
            operator = _SPELLINGS.get(self._next, self._next)
            self._tokens.pop()
            right = self.expression(precedence - (operator == "pow"), nesting + 1)
            if precedence == _COMPARISON and compared is not None:  # a < b < c
                left = self._apply("and", left, self._apply(operator, compared, right))
            else:
                left = self._apply(operator, left, right)
            compared = right if precedence == _COMPARISON else None
        return left

    def expect(self, token: str) -> None:
        if self._next != token:
            self._unexpected(f"Add a {token!r}." if token else "Put an operator such as * first.")
        self._tokens.pop()

    @property
    def _next(self) -> str:
        return self._tokens[-1][0]

    def _operand(self, nesting: int) -> Formula:
        token, kind = self._tokens[-1]
        is_name = kind == "name" and token.isidentifier() and token not in _PRECEDENCE
        if not (is_name or kind == "number" or token in ("(", "+", "-")):
            self._unexpected("A number, a name or a bracket belongs there.")
        self._tokens.pop()
        if kind == "number":
            return self._finite(Formula(float(token)))
        if token == "(":
            inner = self.expression(0, nesting)
            self.expect(")")
            return inner
        if token == "not":
            return self._apply("==", self.expression(_COMPARISON - 1, nesting), Formula(0.0))
        if not is_name:
            return self._apply("*", Formula(float(f"{token}1")), self.expression(_SIGN, nesting))
        if self._next == "(":
            return self._call(_SPELLINGS.get(token, token), nesting)
        return Formula(math.pi if token in ("pi", "\u03c0") else token)

    def _call(self, name: str, nesting: int) -> Formula:
        if name not in FUNCTIONS:
            guess = difflib.get_close_matches(name.lower(), FUNCTIONS, 1)
            remedy = f"Did you mean {guess[0]!r}?" if guess else f"Use: {', '.join(FUNCTIONS)}."
            self._refuse(f"calls the unknown function {name!r}. {remedy}")
        arguments: list[Formula] = []
        while self._next == ("," if arguments else "("):
            self._tokens.pop()
            arguments.append(self.expression(0, nesting))
        self.expect(")")
        if name in ("min", "max") and len(arguments) > 1:
            return functools.reduce(functools.partial(self._apply, name), arguments)
        if len(arguments) != FUNCTIONS[name][0]:
            self._refuse(f"gives {name} {len(arguments)} arguments; it takes {FUNCTIONS[name][0]}.")
        return self._apply(name, *arguments)

    def _apply(self, operation: str, *operands: Formula) -> Formula:
        result = Formula.apply(operation, *operands)
        self._limit(result.depth)
        return self._finite(result)

    def _finite(self, formula: Formula) -> Formula:
        if isinstance(formula.head, float) and not math.isfinite(formula.head):
            self._refuse("is not a finite number: it overflows, or is undefined. Mend it.")
        return formula

    def _limit(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            self._refuse(f"is nested past the limit of {MAX_DEPTH} operations. Simplify it.")

    def _unexpected(self, remedy: str) -> NoReturn:
        if not self._next:
            self._refuse(f"ends too early. {remedy}")
        if not re.fullmatch(r"[\w.()*/+^%<>=-]+", self._next, re.ASCII) or self._next == ".":
            remedy = "A formula holds numbers, names, arithmetic and functions, and no code."
        self._refuse(f"has an unexpected {self._next!r}. {_HINTS.get(self._next, remedy)}")

    def _refuse(self, complaint: str) -> NoReturn:
        raise InputError(f"the formula {self._text!r:.80} {complaint}")
