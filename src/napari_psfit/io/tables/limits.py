"""The sizes past which a table is refused, so that a wrong file cannot fill memory or hang."""

from pathlib import Path

from napari_psfit.base.errors import PsfitError

MAX_COLUMNS = 500  # HDF5 must fit the names of a table's columns in 64 KiB
MAX_HEADER_BYTES = 2**20
MAX_TITLE_LINES = 1000
MAX_METADATA_BYTES = 2**24
BEST_COMPRESSION = 1100  # deflate reaches 1,032 to 1


def check_column_count(count: int, table: str) -> None:
    """Refuse too many columns; `table` starts the sentence."""
    if count > MAX_COLUMNS:
        raise PsfitError(
            f"{table} has {count:,} columns, and the limit is {MAX_COLUMNS}: "
            "keep only those that you need."
        )


def check_expansion(path: Path, declared: int) -> None:
    """Refuse a file that declares more bytes than it can hold, compressed."""
    if declared > BEST_COMPRESSION * path.stat().st_size:
        raise PsfitError(
            f"{path.name!r} would unpack to over {BEST_COMPRESSION:,} times its size, which is the "
            "limit: export it again, with less compression."
        )


def read_metadata(path: Path) -> bytes:
    """The bytes of a file that describes a table."""
    with path.open("rb") as file:
        content = file.read(MAX_METADATA_BYTES + 1)
    if len(content) > MAX_METADATA_BYTES:
        raise PsfitError(
            f"{str(path)!r} is over {MAX_METADATA_BYTES >> 20} MiB, too large to describe a table: "
            "move it away to read the table alone."
        )
    return content
