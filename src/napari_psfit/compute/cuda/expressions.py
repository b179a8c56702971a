"""Python's expressions as C++, for `translate`."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

_NUMBERS = ("bool", "int", "float")  # each holds those before it
_SYMBOLS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "/", ast.Mod: "%"},
    **{ast.BitAnd: "&", ast.BitOr: "|", ast.LShift: "<<", ast.RShift: ">>"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
    **{ast.And: "&&", ast.Or: "||", ast.Not: "!", ast.USub: "-"},
}
_OF_FLOATS: dict[Any, str] = {
    **{math.sqrt: "sqrtf", math.hypot: "hypotf", math.copysign: "copysignf", np.rint: "rintf"},
    **{math.atan2: "atan2f", math.exp: "expf", math.log: "logf", np.sqrt: "sqrtf"},
}
_CHOICES: dict[Any, str] = {min: "min", max: "max", np.minimum: "min", np.maximum: "max"}
ARRAYS = {
    "Floats": ("float", 1), "Table": ("float", 2), "Images": ("float", 3),
    "Ints": ("int", 1), "IntTable": ("int", 2),
}  # fmt: skip


class Code(NamedTuple):
    """C++, and its type: a number's, a key of `ARRAYS`, or the name of a named tuple of floats."""

    text: str
    kind: str


def widest(*values: Code) -> str:
    return max((value.kind for value in values), key=_NUMBERS.index)


def literal(value: Any) -> Code:
    if isinstance(value, bool):
        return Code(str(value).lower(), "bool")
    if isinstance(value, int):
        return Code(f"({int(value)})" if value < 0 else str(int(value)), "int")
    if not math.isfinite(value):
        return Code(f"__int_as_float({np.float32(value).view(np.int32)})", "float")
    return Code(f"({float(value)!r}f)", "float")


def _cast(value: Code, kind: str) -> str:
    return value.text if value.kind == kind else f"{kind}({value.text})"


def _either(condition: Code, a: Code, b: Code) -> Code:
    kind = widest(a, b)
    return Code(f"({condition.text} ? {_cast(a, kind)} : {_cast(b, kind)})", kind)


def _chosen(name: str, a: Code, b: Code) -> Code:
    kind = widest(a, b, literal(0))
    function = f"f{name}f" if kind == "float" else name
    return Code(f"{function}({_cast(a, kind)}, {_cast(b, kind)})", kind)


class Expressions(ast.NodeVisitor):
    """Each `visit` gives `Code`. A local name gets a "_", so that none is a word of C++.

    Attributes
    ----------
    kinds
        Of the local names.
    scope
        The module's names. A constant's value is written in.
    call_step
        Gives the name and result's type of another translated function.
    """

    def __init__(
        self, kinds: dict[str, str], scope: dict[str, Any], call_step: Callable[[Any], Code]
    ) -> None:
        self.kinds, self.scope, self.call_step = kinds, scope, call_step

    def code(self, node: ast.AST) -> Code:
        code: Code = self.visit(node)
        return code

    def generic_visit(self, node: ast.AST) -> Code:
        raise NotImplementedError(f"`{ast.unparse(node)}` has no translation to CUDA")

    def _global(self, node: ast.AST) -> Any:
        return eval(ast.unparse(node), self.scope)  # a dotted name in the package's own source

    def visit_Constant(self, node: ast.Constant) -> Code:
        return literal(node.value)

    def visit_Name(self, node: ast.Name) -> Code:
        if node.id in self.kinds:
            return Code(f"{node.id}_", self.kinds[node.id])
        return literal(self._global(node))

    def visit_Attribute(self, node: ast.Attribute) -> Code:
        if isinstance(node.value, ast.Name) and node.value.id in self.kinds:
            return Code(f"{node.value.id}_.{node.attr}_", "float")
        return literal(self._global(node))

    def visit_Subscript(self, node: ast.Subscript) -> Code:
        if isinstance(node.value, ast.Attribute) and node.value.attr == "shape":
            array, axis = self.code(node.value.value), self.code(node.slice)
            return Code(f"{array.text}.shape[{axis.text}]", "int")
        array = self.code(node.value)
        indices = [*map(self.code, getattr(node.slice, "elts", [node.slice]))]
        element, axes = ARRAYS[array.kind]
        if len(indices) != axes or widest(*indices) == "float":
            return self.generic_visit(node)
        return Code(f"{array.text}({', '.join(index.text for index in indices)})", element)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Code:
        value = self.code(node.operand)
        kind = "bool" if isinstance(node.op, ast.Not) else widest(value, literal(0))
        return Code(f"({_SYMBOLS[type(node.op)]}{value.text})", kind)

    def visit_BinOp(self, node: ast.BinOp) -> Code:
        a, b = self.code(node.left), self.code(node.right)
        kind = "float" if isinstance(node.op, ast.Div) else widest(a, b, literal(0))
        if isinstance(node.op, ast.Pow):
            if b.text == "2":
                return Code(f"({a.text} * {a.text})", kind)
            return Code(f"powf({_cast(a, 'float')}, {_cast(b, 'float')})", "float")
        if isinstance(node.op, ast.FloorDiv) and kind == "float":
            return self.generic_visit(node)
        return Code(f"({_cast(a, kind)} {_SYMBOLS[type(node.op)]} {_cast(b, kind)})", kind)

    def visit_BoolOp(self, node: ast.BoolOp) -> Code:
        values = [*map(self.code, node.values)]
        if widest(*values) != "bool":  # Python would give one of the values
            return self.generic_visit(node)
        symbol = f" {_SYMBOLS[type(node.op)]} "
        return Code(f"({symbol.join(value.text for value in values)})", "bool")

    def visit_Compare(self, node: ast.Compare) -> Code:
        values = [self.code(value).text for value in (node.left, *node.comparators)]
        pairs = zip(values, node.ops, values[1:], strict=False)
        return Code(
            f"({' && '.join(f'{a} {_SYMBOLS[type(op)]} {b}' for a, op, b in pairs)})", "bool"
        )

    def visit_IfExp(self, node: ast.IfExp) -> Code:
        return _either(*map(self.code, (node.test, node.body, node.orelse)))

    def visit_Call(self, node: ast.Call) -> Code:
        if node.keywords:
            return self.generic_visit(node)
        function, values = self._global(node.func), [*map(self.code, node.args)]
        if function is len:
            return Code(f"{values[0].text}.shape[0]", "int")
        if function in (int, float, bool):
            return Code(_cast(values[0], function.__name__), function.__name__)
        if function is abs:
            name = "fabsf" if values[0].kind == "float" else "abs"
            return Code(f"{name}({values[0].text})", values[0].kind)
        if function is np.where:
            return _either(*values)
        if function in _CHOICES:
            return reduce(lambda a, b: _chosen(_CHOICES[function], a, b), values)
        if function in _OF_FLOATS:
            floats = ", ".join(_cast(value, "float") for value in values)
            return Code(f"{_OF_FLOATS[function]}({floats})", "float")
        name, kind = self.call_step(function)
        return Code(f"{name}({', '.join(value.text for value in values)})", kind)
