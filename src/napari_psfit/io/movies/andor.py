"""Andor's SIF. sif_parser reads its header, and the frames after that are read raw."""

from __future__ import annotations

import io
from pathlib import Path

import numpy as np

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.extras import library
from napari_psfit.io.headers import MAX_HEADER_BYTES
from napari_psfit.io.movies.raw import raw_stack
from napari_psfit.io.movies.stack import Stack


class _Header(io.BufferedReader):
    """Fails at the end of the file or of any header, where sif_parser would read on for ever."""

    def read(self, size: int | None = -1) -> bytes:
        return self._checked(super().read(self._bounded(size)), size)

    def readline(self, size: int | None = -1) -> bytes:
        return self._checked(super().readline(self._bounded(size)), size)

    def _bounded(self, size: int | None) -> int:
        return MAX_HEADER_BYTES if size is None or size < 0 else min(size, MAX_HEADER_BYTES)

    def _checked(self, data: bytes, size: int | None) -> bytes:
        if self.tell() > MAX_HEADER_BYTES or (size and not data):
            raise ValueError("its header has no end")
        return data


def open_format(path: Path) -> Stack:
    """The signal in a SIF file."""
    name = repr(str(path))
    sif_parser = library("sif_parser", f"{name} is in Andor's format")
    with _Header(io.FileIO(path)) as file:
        try:
            mapped, info = sif_parser.np_open(file, lazy="memmap")
        except ValueError as error:
            if "mmap" not in str(error):
                raise
            raise PsfitError(f"{name} was cut short: copy or save it again.") from error
        shape, start, end = mapped.shape, info["offset"], info["offset"] + mapped.nbytes
        del mapped
    with path.open("rb") as file:
        file.seek(end)
        # The header is parsed by counting lines, so check it against the flag after the frames.
        fits = file.read(2).strip() in (b"", b"0", b"1") and np.prod(shape) == info["TotalLength"]
    if not fits:
        raise PsfitError(
            f"The header of {name} (version {info['SifVersion']}) does not lead to its frames: "
            "export it from Solis as TIFF."
        )
    return raw_stack(path, shape, np.dtype("<f4"), ("time", "y", "x"), start=start)
