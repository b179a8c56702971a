"""An expression as a list of steps, each named by its place in the list."""

from __future__ import annotations

import math
import operator
from typing import NamedTuple

_FOLDED = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": lambda a, b: a / b if b else math.nan,
    "negate": operator.neg,
}
_LARGEST_PRODUCT = 32  # whole powers up to this become products, which are exact and fast


class Step(NamedTuple):
    """One of `operations.OPERATIONS` on earlier steps, or a leaf.

    A leaf is a "number" with its `value`, or a "parameter" or "coordinate" with its index as
    `value`. Nothing of the user's text is kept.
    """

    operation: str
    operands: tuple[int, ...] = ()
    value: float = 0


class Graph:
    """Collects steps, each only once.

    Attributes
    ----------
    steps
        In an order in which they can be computed.
    sources
        For each step, the kinds of leaves that it depends on.
    """

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.sources: list[frozenset[str]] = []
        self._places: dict[Step, int] = {}

    def leaf(self, kind: str, value: float) -> int:
        return self._add(Step(kind, value=value), frozenset([kind]))

    def number(self, value: float) -> int:
        return self.leaf("number", float(value))

    def constant(self, place: int) -> float | None:
        """The step's value, if it is a number."""
        step = self.steps[place]
        return step.value if step.operation == "number" else None

    def apply(self, operation: str, *operands: int) -> int:
        """The step that gives `operation` of `operands`, in the cheapest way known."""
        shortcut = self._shortcut(operation, operands)
        if shortcut is not None:
            return shortcut
        sources = frozenset().union(*(self.sources[operand] for operand in operands))
        return self._add(Step(operation, operands), sources)

    def _add(self, step: Step, sources: frozenset[str]) -> int:
        if step not in self._places:
            self._places[step] = len(self.steps)
            self.steps.append(step)
            self.sources.append(sources)
        return self._places[step]

    def _shortcut(self, operation: str, operands: tuple[int, ...]) -> int | None:
        numbers = [self.constant(operand) for operand in operands]
        if operation in _FOLDED and None not in numbers:
            value = _FOLDED[operation](*numbers)  # type: ignore[operator]
            return self.number(value) if math.isfinite(value) else None
        if operation == "*" and 1 in numbers:
            return operands[1 - numbers.index(1)]
        if operation == "**" and numbers[1] is not None:
            return self._fixed_power(operands[0], numbers[1])
        if operation == "/":
            above, below = (self.sources[operand] for operand in operands)
            if "coordinate" in above - below and "parameter" in below:
                # One division then serves all the points of a curve.
                return self.apply("*", operands[0], self.apply("/", self.number(1), operands[1]))
        return None

    def _fixed_power(self, base: int, exponent: float) -> int | None:
        if exponent == 0.5:
            return self.apply("sqrt", base)
        if not exponent.is_integer() or abs(exponent) > _LARGEST_PRODUCT:
            return None
        product = self.number(1)
        for bit in f"{abs(int(exponent)):b}":
            product = self.apply("*", product, product)
            if bit == "1":
                product = self.apply("*", product, base)
        return self.apply("/", self.number(1), product) if exponent < 0 else product
