"""How every Numba function in the package is compiled."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_ROOT = Path(__file__).parent
_IMPORT = re.compile(rb"^from napari_psfit\.([\w.]+) import (\w*)", re.MULTILINE)
# Contraction makes fused multiply-adds. Full fastmath would also assume that no value is NaN.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls: without the GIL, and cached on disk if possible."""
    # Numba's cache looks only at the kernel's own file, and would go on serving an old version of
    # a step or a constant from another. The name is part of its key.
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename))}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return cast(Function, numba.njit(**_OPTIONS)(function))


def step(function: Function) -> Function:
    """Compile a function that only kernels call, to be inlined into them."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(**options, **_OPTIONS)(function))


@cache
def _digest(path: Path) -> str:
    """Of a source file, and of all of the package's that it imports at its top."""
    source = path.read_bytes() if path.is_file() else b""
    digest = hashlib.sha256(source)
    for module, name in _IMPORT.findall(source):
        stem = _ROOT.joinpath(*module.decode().split("."))
        imported = stem / f"{name.decode()}.py" if stem.is_dir() else stem.with_suffix(".py")
        digest.update(_digest(imported).encode())
    return digest.hexdigest()[:12]
