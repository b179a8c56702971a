"""A checked expression with its derivatives, and the code that each back end compiles of it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

from napari_psfit.base.errors import PsfitError
from napari_psfit.swarm.graph import Graph
from napari_psfit.swarm.operations import OPERATIONS
from napari_psfit.swarm.parser import NAME, expand, parse

MAX_STEPS = 5000  # with the derivatives; more would take minutes to compile

_LEAVES = {
    "numba": {
        "number": "double({!r})",
        "parameter": "params[{}]",
        "coordinate": "double(coords[at + {}])",
    },
    "cuda": {"number": "{!r}", "parameter": "params[{}]", "coordinate": "coords[{}]"},
}


@dataclass(frozen=True, eq=False)
class Program:
    """The steps `results` of `graph`: the value, and then any derivative by each parameter."""

    graph: Graph
    results: tuple[int, ...]
    parameters: int
    coordinates: int

    @cached_property
    def operations(self) -> int:
        """A generous count of the arithmetic in one value."""
        names = (self.graph.steps[place].operation for place in self._needed(self.results[:1]))
        return sum(
            1 if name in ("+", "-", "*", "negate", *_LEAVES["cuda"]) else 25 for name in names
        )

    @cached_property
    def numba_source(self) -> str:
        """``model``, of `doubles.MODEL_SIGNATURE`, which writes each point's results in turn."""
        lines = ["def model(params, coords, points, with_slopes, out):"]
        if len(self.results) > 1:
            lines.append("    if with_slopes:")
            lines += [f"        {line}" for line in (*self._numba_loop(self.results), "return")]
        lines += [f"    {line}" for line in self._numba_loop(self.results[:1])]
        return "\n".join(lines)

    @cached_property
    def cuda_source(self) -> str:
        """``model``, which writes the results at one point, as C++."""
        lines = [
            "template <bool WITH_SLOPES>",
            "__device__ inline void model(const double* params, const double* coords, double* out)",
            "{",
            *(f"const double {self._line(place, 'cuda')};" for place in self._needed(self.results)),
            f"out[0] = v{self.results[0]};",
            *(f"if (WITH_SLOPES) out[{n}] = v{at};" for n, at in enumerate(self.results) if n),
            "}",
        ]
        return "\n".join(lines)

    def _numba_loop(self, results: Sequence[int]) -> Iterator[str]:
        needed, sources = self._needed(results), self.graph.sources
        yield from (self._line(at, "numba") for at in needed if "coordinate" not in sources[at])
        yield "for point in range(points):"
        yield f"    at = point * {self.coordinates}"
        yield from (
            f"    {self._line(at, 'numba')}" for at in needed if "coordinate" in sources[at]
        )
        yield from (
            f"    out[point * {len(results)} + {n}] = v{at}" for n, at in enumerate(results)
        )

    def _line(self, place: int, language: str) -> str:
        operation, operands, value = self.graph.steps[place]
        if not operands:
            return f"v{place} = {_LEAVES[language][operation].format(value)}"
        template = getattr(OPERATIONS[operation], language)
        return f"v{place} = {template.format(*(f'v{operand}' for operand in operands))}"

    def _needed(self, results: Sequence[int]) -> list[int]:
        needed = set(results)
        for place in range(max(results), -1, -1):
            if place in needed:
                needed.update(self.graph.steps[place].operands)
        return sorted(needed)


@lru_cache(maxsize=64)
def compile_expression(
    text: str,
    parameters: tuple[str, ...],
    coordinates: tuple[str, ...] = (),
    signs: tuple[int, ...] = (),
) -> Program:
    """Check `text`. An expression with coordinates is a curve's, and gets its derivatives.

    For a parameter whose entry in `signs` is 1 or −1, the program takes u, and the parameter is
    that sign times exp(u).
    """
    graph, names = Graph(), {}
    for kind, group in (("parameter", parameters), ("coordinate", coordinates)):
        for index, name in enumerate(group):
            if not isinstance(name, str) or not NAME.fullmatch(name):
                raise PsfitError(
                    f"{name!r} cannot name a {kind}: use letters, digits and _, start with no "
                    "digit, and avoid and, or and not."
                )
            if name in names:
                raise PsfitError(f"{name!r} is both a parameter and a coordinate: rename one.")
            names[name] = graph.leaf(kind, index)
    for name, sign in zip(parameters, signs, strict=False):
        if sign:
            names[name] = expand(graph, f"{sign} * exp(x)", [names[name]])
    value, mentioned = parse(graph, text, names)
    if unused := [name for name in parameters if name not in mentioned]:
        raise PsfitError(f"The expression does not use {unused[0]!r}: take it out of bounds.")
    slopes = [_slope(graph, value, names[name]) for name in parameters] if coordinates else []
    return Program(graph, (value, *slopes), len(parameters), len(coordinates))


def _slope(graph: Graph, result: int, parameter: int) -> int:
    """The derivative of the step `result`, by the chain rule from the leaves up."""
    zero = graph.number(0)
    slopes = {parameter: graph.number(1)}
    for place, (operation, operands, _) in enumerate(graph.steps[: result + 1]):
        inner = [slopes.get(operand, zero) for operand in operands]
        if set(inner) <= {zero}:
            continue
        if operation == "where":
            slopes[place] = graph.apply("where", operands[0], *inner[1:])
            continue
        for template, slope in zip(OPERATIONS[operation].slopes, inner, strict=True):
            if slope != zero and template != "0":
                term = _chain(graph, expand(graph, template, operands, f=place), slope)
                slopes[place] = graph.apply("+", slopes[place], term) if place in slopes else term
        if len(graph.steps) > MAX_STEPS:
            raise PsfitError("The expression's derivatives are too long to compile: simplify it.")
    return slopes.get(result, zero)


def _chain(graph: Graph, outer: int, inner: int) -> int:
    # 0 × infinity is 0 here, as it is in the limit for (t / tau)**beta at t = 0.
    product = graph.apply("*", outer, inner)
    return product if graph.constant(outer) is not None else graph.apply("finite", product)
