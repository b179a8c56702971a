"""The whitelist: everything that an expression can do, and how each back end spells it."""

from __future__ import annotations

import math
from typing import NamedTuple


class Operation(NamedTuple):
    """Templates of code, with {0}, {1} and {2} for the operands.

    `slopes` holds the derivative by each operand, as an expression in the operands x, y and z and
    the result f.
    """

    numba: str
    cuda: str
    slopes: tuple[str, ...]


def _arithmetic(template: str, *slopes: str) -> Operation:
    return Operation(template, template, slopes)


def _test(numba: str, cuda: str) -> Operation:
    """A truth is the number 1 or 0, and any number but 0 counts as true."""
    return Operation(f"where({numba}, double(1.0), 0.0)", f"{cuda} ? 1.0 : 0.0", ("0", "0"))


def _library(name: str, *slopes: str) -> Operation:
    operands = ", ".join(f"{{{index}}}" for index in range(len(slopes)))
    return Operation(f"c_function('{name}', ({operands},))", f"{name}({operands})", slopes)


OPERATORS = {
    "+": _arithmetic("{0} + {1}", "1", "1"),
    "-": _arithmetic("{0} - {1}", "1", "-1"),
    "*": _arithmetic("{0} * {1}", "y", "x"),
    "/": _arithmetic("{0} / {1}", "1 / y", "-f / y"),
    "**": Operation("power({0}, {1})", "pow({0}, {1})", ("y * x ** (y - 1)", "f * log(x)")),
    **{
        sign: _test(f"{{0}} {sign} {{1}}", f"{{0}} {sign} {{1}}")
        for sign in ("<", "<=", ">", ">=", "==")
    },
    "!=": _test("~({0} == {1})", "{0} != {1}"),
    "&": _test("~(({0} == 0.0) | ({1} == 0.0))", "{0} != 0.0 && {1} != 0.0"),
    "|": _test("~(({0} == 0.0) & ({1} == 0.0))", "{0} != 0.0 || {1} != 0.0"),
    "negate": _arithmetic("-{0}", "-1"),
    "finite": Operation("finite({0})", "isfinite({0}) ? {0} : 0.0", ("1",)),
}

FUNCTIONS = {
    "where": Operation("where({0} == 0.0, {2}, {1})", "{0} == 0.0 ? {2} : {1}", ("0", "1", "1")),
    "abs": Operation("abs({0})", "fabs({0})", ("sign(x)",)),
    "sqrt": Operation("root({0})", "sqrt({0})", ("0.5 / f",)),
    "floor": _arithmetic("floor({0})", "0"),
    "exp": _arithmetic("exp({0})", "f"),
    "log": _arithmetic("log({0})", "1 / x"),
    "sin": _arithmetic("sin({0})", "cos(x)"),
    "cos": _arithmetic("cos({0})", "-sin(x)"),
    "tan": _library("tan", "1 + f**2"),
    "expm1": _library("expm1", "exp(x)"),
    "log1p": _library("log1p", "1 / (1 + x)"),
    "log2": _library("log2", f"{1 / math.log(2)} / x"),
    "log10": _library("log10", f"{1 / math.log(10)} / x"),
    "arcsin": _library("asin", "1 / sqrt(1 - x**2)"),
    "arccos": _library("acos", "-1 / sqrt(1 - x**2)"),
    "arctan": _library("atan", "1 / (1 + x**2)"),
    "arctan2": _library("atan2", "y / (x**2 + y**2)", "-x / (x**2 + y**2)"),
    "sinh": _library("sinh", "cosh(x)"),
    "cosh": _library("cosh", "sinh(x)"),
    "tanh": _library("tanh", "1 - f**2"),
    "arcsinh": _library("asinh", "1 / sqrt(x**2 + 1)"),
    "arccosh": _library("acosh", "1 / sqrt(x**2 - 1)"),
    "arctanh": _library("atanh", "1 / (1 - x**2)"),
    "erf": _library("erf", f"{2 / math.sqrt(math.pi)} * exp(-x**2)"),
    "erfc": _library("erfc", f"{-2 / math.sqrt(math.pi)} * exp(-x**2)"),
}

OPERATIONS = OPERATORS | FUNCTIONS

DEFINITIONS = {
    "ceil": (1, "-floor(-x)"),
    "sign": (1, "where(x > 0, 1, where(x < 0, -1, x))"),
    "sinc": (1, "where(x == 0, 1, sin(pi * x) / (pi * x))"),
    "hypot": (2, "sqrt(x**2 + y**2)"),
    "power": (2, "x ** y"),
    "minimum": (2, "where(x < y | x != x, x, y)"),
    "maximum": (2, "where(x > y | x != x, x, y)"),
    "clip": (3, "minimum(maximum(x, y), z)"),
}
"""Functions that are written in the others: how many operands each takes, and its value."""

ALIASES = {
    "min": "minimum",
    "max": "maximum",
    "pow": "power",
    **{f"a{name[3:]}": name for name in FUNCTIONS if name.startswith("arc")},
}

CONSTANTS = {"pi": math.pi, "e": math.e}
