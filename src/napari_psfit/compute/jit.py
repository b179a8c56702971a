"""How every Numba function in the package is compiled."""

from __future__ import annotations

import ast
import hashlib
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from napari_psfit.compute.pieces import CompactPiece, Piece, Whole

Function = TypeVar("Function", bound=Callable[..., Any])

_ROOT = Path(__file__).parents[2]  # the folder that holds the package
_PACKAGE = "napari_psfit"
# Contraction makes fused multiply-adds. Full fastmath would also assume that no value is NaN.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_OPTIONS |= {"no_cfunc_wrapper": True, "pipeline_class": Whole}
_HIDDEN = {"no_cpython_wrapper": True, "pipeline_class": Piece}
STEP_OPTIONS = {**_OPTIONS, **_HIDDEN, "forceinline": True}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls: without the GIL, and cached on disk if possible."""
    from napari_psfit.progress import compiling  # here, so that it is no part of the cache's key

    compiling.listen()
    # Numba's cache looks only at the kernel's own file, and would go on serving an old version of
    # a step or a constant from another. The name is part of its key.
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename))}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return cast(Function, numba.njit(**_OPTIONS)(function))


def routine(function: Function) -> Function:
    """Compile a function that only kernels call, and that is too large to copy into each caller."""
    # Numba would take forceinline from the step that calls it first.
    options = _OPTIONS | _HIDDEN | {"pipeline_class": CompactPiece, "forceinline": False}
    return cast(Function, numba.njit(**options)(function))


def step(function: Function) -> Function:
    """Compile a function that only kernels call, to be inlined into them."""
    return cast(Function, numba.njit(**STEP_OPTIONS)(function))


@cache
def _digest(path: Path) -> str:
    """Of a source file, and of all of the package's that importing it runs."""
    seen, waiting = {path}, [path]
    while waiting:
        new = set(_imported_files(waiting.pop())) - seen
        seen |= new
        waiting += new
    sources = sorted(file.read_bytes() for file in seen if file.is_file())
    return hashlib.sha256(b"\0".join(sources)).hexdigest()[:12]


@cache
def _imported_files(path: Path) -> list[Path]:
    """The package's files that `path` imports, outside its functions."""
    if not path.is_file():  # a frozen application has no sources, and they cannot change
        return []
    stems = [
        _ROOT.joinpath(*module.split("."))
        for module in _imported_names(ast.parse(path.read_bytes()), path)
        if module.startswith(f"{_PACKAGE}.")
    ]
    files = (file for stem in stems for file in (stem.with_suffix(".py"), stem / "__init__.py"))
    return [file for file in files if file.is_file()]


def _imported_names(node: ast.AST, path: Path) -> Iterator[str]:
    """The dotted names under `node` that may be modules."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        above = path.relative_to(_ROOT).parts[: -node.level] if node.level else ()
        module = ".".join([*above, *filter(None, [node.module])])
        yield module
        yield from (f"{module}.{alias.name}" for alias in node.names)
    elif isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    elif not isinstance(node, ast.FunctionDef | ast.ClassDef | ast.expr):
        for child in ast.iter_child_nodes(node):
            yield from _imported_names(child, path)
