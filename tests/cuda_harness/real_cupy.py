"""Has the real CuPy compile our kernels, with its own headers, options and NVRTC, but no card.

This reaches into CuPy's internals, for the steps that it otherwise takes only inside a launch.
So pyproject.toml pins the version that the tests use.
"""

import numpy as np


class _HandedOver(Exception):
    """Carries the text and options that CuPy was about to compile."""


def elementwise_code(description, arguments):
    """The code of an ElementwiseKernel for `arguments`: NumPy arrays and scalars, outputs last."""
    import cupy
    from cupy._core import _carray, _kernel, _scalar

    array, scalar, indexer = 1, 3, 2  # CuPy's _ArgKind
    kernel = cupy.ElementwiseKernel(**description)
    kinds = [(array, cupy.ndarray) if np.ndim(a) else (scalar, _scalar.CScalar) for a in arguments]
    infos = [
        _kernel._ArgInfo(*kind, argument.dtype, argument.ndim, True, True)
        for kind, argument in zip(kinds, arguments, strict=True)
    ]
    infos.append(_kernel._ArgInfo(indexer, _carray.Indexer, None, 1, True, True))
    types = kernel._decide_params_type(tuple(a.dtype for a in arguments[: kernel.nin]), ())[2]
    return _kernel._get_elementwise_kernel_code(
        tuple(infos), types, kernel.params, kernel.operation, kernel.name, ""
    )


def as_cupy_compiles(monkeypatch, code, options=(), *, headers):
    """The text and options that CuPy makes of `code`. A RawKernel's gets no `headers`."""
    from cupy._core import core
    from cupy.cuda import compiler

    def intercept(source, options, *, use_bundled_headers, use_toolkit_headers, **_):
        if use_toolkit_headers:
            options = core.add_runtime_include_dirs(options)
        if use_bundled_headers:
            options = core.add_cupy_include_dirs(options)
        raise _HandedOver(source, options)

    monkeypatch.setattr(compiler, "_compile_module_with_cache", intercept)
    try:
        core.compile_with_cache(code, options, prepend_cupy_headers=headers)
    except _HandedOver as handed:
        return handed.args
    raise AssertionError("CuPy compiled by another route")
