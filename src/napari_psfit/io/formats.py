"""Every format that is read or written. ``napari.yaml`` is tested against these lists."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType


@dataclass(frozen=True)
class Format:
    """A kind of file, and the module that handles it.

    Parameters
    ----------
    name
        What a message calls it.
    suffixes
        In lower case. They choose a movie's reader and a table's writer.
    module
        Within `napari_psfit.io`. It is imported when a file needs it, and so is its library.
    marks
        A file of this format has one of these runs of bytes, at that offset.
    """

    name: str
    suffixes: tuple[str, ...]
    module: str
    marks: tuple[tuple[int, bytes], ...] = ()

    def load(self) -> ModuleType:
        """The format's module."""
        return import_module(f"{__package__}.{self.module}")

    def is_marked(self, path: Path) -> bool:
        """Whether the file has one of the `marks`."""
        with path.open("rb") as file:
            start = file.read(max((at + len(mark) for at, mark in self.marks), default=0))
        return any(start.startswith(mark, at) for at, mark in self.marks)


_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_PARQUET = Format("Parquet, lossless", (".parquet",), "tables.parquet", ((0, b"PAR1"),))
UNFINISHED = Format(
    "unfinished work", (".unfinished",), "tables.journal", ((0, b"psfit unfinished rows\n"),)
)

TIFF = Format("TIFF", (".tif", ".tiff", ".btf", ".tf8", ".tf2", ".stk"), "movies.tiff.series")
HDF5 = Format("HDF5", (".h5", ".hdf5", ".hdf"), "movies.hdf5")
ZARR = Format("Zarr", (".zarr",), "movies.zarr_store")
LIF = Format("Leica .lif", (".lif",), "movies.leica")
FOLDER = Format("a folder of TIFF frames", (), "movies.tiff.folder")

MOVIE_READERS = (
    TIFF,
    Format("Nikon .nd2", (".nd2",), "movies.nikon"),
    Format("Zeiss .czi", (".czi",), "movies.zeiss", ((0, b"ZISRAWFILE"),)),
    LIF,
    Format("Andor .sif", (".sif",), "movies.andor", ((0, b"Andor Technology"),)),
    Format("Hamamatsu .dcimg", (".dcimg",), "movies.hamamatsu", ((0, b"DCIMG"),)),
    Format("Imaris .ims", (".ims",), "movies.imaris"),
    Format("Picasso .raw", (".raw",), "movies.picasso"),
    Format(".dax", (".dax",), "movies.dax"),
    Format(".spe", (".spe",), "movies.spe"),
    HDF5,
    ZARR,
    Format(".npy", (".npy",), "movies.npy"),
    FOLDER,
)
"""Each module has ``open_format(path)`` for a `Stack` and, with no marks, ``recognises(path)``."""

TABLE_READERS = (
    Format(
        "HDF5",
        (".hdf5", ".h5", ".hdf", ".h5r", ".mat"),
        "tables.hdf5_tools",
        ((0, _HDF5_MARK), (512, _HDF5_MARK)),  # MATLAB 7.3 has 512 bytes of its own first
    ),
    Format("MATLAB", (".mat",), "tables.matlab", ((0, b"MATLAB 5.0 MAT-file"),)),
    _PARQUET,
    UNFINISHED,
    Format("ShareLoc", (".smlm",), "tables.shareloc", ((0, b"PK\x03\x04"),)),
    Format("Insight3", (".bin",), "tables.insight3", ((0, b"M425"),)),
    Format("text", (".csv", ".tsv", ".txt", ".xls", ".dat", ".ascii"), "tables.delimited"),
)
"""Each module has ``is_table(path)`` and ``read``, and ``long_table`` if we write its format.

A table is told by its `marks`, and is text if it has none. The suffixes say what napari offers us.
"""

TABLE_WRITERS = (
    Format("ThunderSTORM", (".csv",), "tables.thunderstorm"),
    Format("Picasso, lossless", (".hdf5", ".h5"), "tables.picasso_writer"),
    _PARQUET,
)
"""Each module has ``write(table, path)``, and may refuse before that in ``check_output(path)``."""


def suffixes_of(formats: Iterable[Format]) -> tuple[str, ...]:
    """Each suffix of these formats, once."""
    return tuple(dict.fromkeys(suffix for one in formats for suffix in one.suffixes))


def by_suffix(formats: Iterable[Format], path: Path) -> Format | None:
    """The format that the name of `path` stands for."""
    return next((one for one in formats if path.suffix.lower() in one.suffixes), None)


def listed(names: Iterable[str]) -> str:
    """The names as in "a, b or c"."""
    *most, last = names
    return f"{', '.join(most)} or {last}" if most else last
