"""Reads an expression into a `Graph`.

The grammar is a small part of Python's, but Python's own parser never sees the text. So a
parameter may be called ``lambda``, and nothing outside the whitelist can be said at all.
"""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Mapping, Sequence
from typing import NoReturn

from napari_psfit.base.errors import PsfitError
from napari_psfit.swarm.graph import Graph
from napari_psfit.swarm.operations import ALIASES, CONSTANTS, DEFINITIONS, FUNCTIONS

MAX_LENGTH = 4000
MAX_DEPTH = 50

NAME = re.compile(r"(?!(?:and|or|not)\b)[^\W\d]\w*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|\w+|\*\*|//|[<>=!]=|\S")

# How tightly operators bind. Unlike Python's, & and | are looser than a comparison, so that
# "x < 0 & y < 0" means what it seems to.
_NOT, _COMPARISON, _SIGN = 3, 4, 7
_BINDING = {
    **{"or": 1, "|": 1, "and": 2, "&": 2},
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON),
    **{"+": 5, "-": 5, "*": 6, "/": 6, "//": 6, "%": 6, "**": 8},
}
_SPELLINGS = {"or": "|", "and": "&"}
_DEFINED_OPERATORS = {"//": "floor(x / y)", "%": "x - y * floor(x / y)"}
_HINTS = {
    "^": "write a power as **",
    "=": "give the right-hand side alone, and compare with ==",
    "if": "write where(condition, a, b)",
    "[": "give each parameter a name of its own",
}
_CALLABLE = sorted([*FUNCTIONS, *DEFINITIONS])


def parse(graph: Graph, text: str, names: Mapping[str, int]) -> tuple[int, set[str]]:
    """The step that gives the value of `text`, and which of `names` it mentions."""
    if len(text) > MAX_LENGTH:
        raise PsfitError(
            f"The expression has {len(text):,} characters: shorten it to {MAX_LENGTH:,} at most."
        )
    parser = _Parser(graph, text, names)
    value = parser.expression(0)
    parser.expect("", "an operator")
    return value, parser.mentioned


def expand(graph: Graph, template: str, operands: Sequence[int], **more: int) -> int:
    """One of our own expressions in x, y and z, applied to `operands`."""
    return parse(graph, template, {**dict(zip("xyz", operands, strict=False)), **more})[0]


class _Parser:
    """Precedence climbing over a stack of tokens, which ends in an empty one."""

    def __init__(self, graph: Graph, text: str, names: Mapping[str, int]) -> None:
        self.mentioned: set[str] = set()
        self._graph, self._names, self._depth = graph, names, 0
        tokens = [(match[0], match.start()) for match in _TOKEN.finditer(text)]
        self._tokens = [("", len(text)), *reversed(tokens)]

    @property
    def _next(self) -> str:
        return self._tokens[-1][0]

    def expression(self, looser: int) -> int:
        """Read on while operators bind more tightly than `looser`."""
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise PsfitError(f"The expression is nested over {MAX_DEPTH} levels deep: flatten it.")
        value = self._operand()
        while (binding := _BINDING.get(self._next, 0)) > looser:
            value = self._comparisons(value) if binding == _COMPARISON else self._binary(value)
        self._depth -= 1
        return value

    def expect(self, token: str, described: str) -> None:
        if self._next != token:
            self._refuse(described)
        self._take()

    def _take(self) -> str:
        return self._tokens.pop()[0]

    def _binary(self, left: int) -> int:
        sign = self._take()
        right = self.expression(_SIGN if sign == "**" else _BINDING[sign])
        if sign in _DEFINED_OPERATORS:
            return expand(self._graph, _DEFINED_OPERATORS[sign], (left, right))
        return self._graph.apply(_SPELLINGS.get(sign, sign), left, right)

    def _comparisons(self, left: int) -> int:
        """One comparison, or a chain such as ``0 < x <= 1``."""
        chain = -1
        while _BINDING.get(self._next) == _COMPARISON:
            sign, right = self._take(), self.expression(_COMPARISON)
            link = self._graph.apply(sign, left, right)
            chain, left = link if chain < 0 else self._graph.apply("&", chain, link), right
        return chain

    def _operand(self) -> int:
        graph, token = self._graph, self._next
        if not (token in ("(", "+", "-", "~", "not") or NAME.match(token) or _NUMBER.match(token)):
            self._refuse("a number, a name or '('")
        self._take()
        if token == "(":
            value = self.expression(0)
            self.expect(")", "an operator or ')'")
            return value
        if token in ("+", "-"):
            value = self.expression(_SIGN)
            return value if token == "+" else graph.apply("negate", value)
        if token in ("~", "not"):
            value = self.expression(_SIGN if token == "~" else _NOT)
            return graph.apply("==", value, graph.number(0))
        if not _NUMBER.match(token):
            return self._call(token) if self._next == "(" else self._variable(token)
        if math.isinf(float(token)):
            raise PsfitError(f"The number {token[:30]} is too large: stay below 1e308.")
        return graph.number(float(token))

    def _variable(self, name: str) -> int:
        if name in self._names:
            self.mentioned.add(name)
            return self._names[name]
        if name in CONSTANTS:
            return self._graph.number(CONSTANTS[name])
        cure = f"give it bounds, or use one of {', '.join(self._names)}"
        if self._next == ".":
            cure = "write functions without a module, as in exp(x)"
        elif ALIASES.get(name, name) in _CALLABLE:
            cure = f"give it bounds, or call it, as in {name}(...)"
        raise PsfitError(f"The expression has the unknown name {name[:30]!r}: {cure}.")

    def _call(self, typed: str) -> int:
        name = ALIASES.get(typed, typed)
        if name not in _CALLABLE:
            near = difflib.get_close_matches(name.lower(), _CALLABLE, 1, 0.7)
            cure = f"did you mean {near[0]}?" if near else f"use one of {', '.join(_CALLABLE)}."
            if typed in self._names:
                cure = f"write {typed} * (...) for a product."
            raise PsfitError(f"The expression calls the unknown function {typed[:30]!r}: {cure}")
        operands: list[int] = []
        while self._next == ("," if operands else "("):
            self._take()
            operands.append(self.expression(0))
        self.expect(")", "an operator, ',' or ')'")
        count = DEFINITIONS[name][0] if name in DEFINITIONS else len(FUNCTIONS[name].slopes)
        if len(operands) != count:
            raise PsfitError(
                f"{typed} takes {count} argument{'s'[: count - 1]}, not {len(operands)}."
            )
        if name in DEFINITIONS:
            return expand(self._graph, DEFINITIONS[name][1], operands)
        return self._graph.apply(name, *operands)

    def _refuse(self, wanted: str) -> NoReturn:
        token, position = self._tokens[-1]
        if not token:
            raise PsfitError(f"The expression ends where it needs {wanted}.")
        cure = _HINTS.get(token, f"it needs {wanted} there")
        raise PsfitError(
            f"The expression cannot have {token[:30]!r} at character {position + 1}: {cure}."
        )
