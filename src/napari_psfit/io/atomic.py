"""Writing files so that a kill or a full disk leaves the old ones whole."""

from __future__ import annotations

import os
import secrets
import shutil
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from napari_psfit.base.errors import Keyword, PsfitError, worded

_KEPT_NAME_CHARACTERS = 50  # at 4 bytes each, a draft's name stays under the usual 255 bytes


def as_path(path: str | os.PathLike[str]) -> Path:
    """`path` as a `Path`, with a leading ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise PsfitError(f"A file must be given by its path, not as {type(path).__name__}.")
    return Path(os.path.expanduser(path))  # noqa: PTH111 - Path.expanduser raises on "~run.csv"


def check_writable(path: str | os.PathLike[str], *, overwrite: bool = True) -> Path:
    """Refuse a `path` that `atomic_path` could not write, before any work is spent on it.

    Parameters
    ----------
    path
        The file to be written.
    overwrite
        Whether a file that is already there may be replaced.
    """
    path = as_path(path)
    with explained(path):
        with suppress(FileNotFoundError, NotADirectoryError):
            path.lstat()  # `exists` would take a name that the system refuses for a free one
        if path.exists():
            if not path.is_file():
                kind = "a folder" if path.is_dir() else "not an ordinary file"
                raise PsfitError(f"Cannot write {str(path)!r}, which is {kind}: name a file.")
            if not overwrite:
                raise PsfitError(
                    worded(
                        "{} already exists: pass {} or choose another name.",
                        repr(str(path)),
                        Keyword("overwrite", True),
                    )
                )
            if not os.access(path, os.W_OK):
                raise PsfitError(f"{str(path)!r} is read-only: unlock it or choose another name.")
        elif not path.parent.is_dir():
            raise PsfitError(
                f"Cannot write {str(path)!r}, as there is no folder {str(path.parent)!r}: "
                "create it or choose another."
            )
        # Only trying tells: os.access knows nothing of quotas or of Windows' access lists.
        _new_draft(path, is_full_length=True).unlink()
    return path


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty draft to write, which replaces `path` once the block has ended well.

    The draft is hidden beside `path` and has its extension. An `OSError` in the block becomes a
    `PsfitError`.
    """
    with atomic_paths(path) as (draft,):
        yield draft


@contextmanager
def atomic_paths(*paths: str | os.PathLike[str]) -> Iterator[list[Path]]:
    """As `atomic_path`, for files that belong together.

    All drafts are on the disk before the first takes its place. They are then renamed in order,
    and if one cannot be, the earlier files are put back: so name the largest file last.
    """
    targets = [check_writable(path) for path in paths]
    drafts: list[Path] = []
    try:
        for target in targets:
            with explained(target):
                drafts.append(_new_draft(target))
        with explained(targets[-1]):
            yield list(drafts)
            for draft in drafts:
                with draft.open("rb+") as file:
                    os.fsync(file.fileno())
        _put_in_place(drafts, targets)
    finally:
        for draft in drafts:
            with suppress(OSError):
                draft.unlink()


def remove_drafts(path: Path, older_than_s: float = 0) -> None:
    """Remove the drafts of `path` that a killed process has left."""
    real = Path(os.path.realpath(path))
    with suppress(OSError):
        for draft in real.parent.glob(f"{_draft_mark(real)}*"):
            is_of_it = draft.name.endswith(real.name[-_KEPT_NAME_CHARACTERS:])
            if is_of_it and (
                not older_than_s or time.time() - draft.stat().st_mtime > older_than_s
            ):
                draft.unlink()


def _put_in_place(drafts: list[Path], targets: list[Path]) -> None:
    with ExitStack() as undo:
        for draft, target in zip(drafts, targets, strict=True):
            real = Path(os.path.realpath(target))
            with explained(target):
                old = real.read_bytes() if target is not targets[-1] and real.exists() else None
                with suppress(OSError):  # a new file, or a disk that has no permissions
                    shutil.copymode(real, draft)
                draft.replace(real)  # on Windows, fails while a spreadsheet has the file open
            undo.callback(_put_back, real, old)
        undo.pop_all()


def _put_back(path: Path, content: bytes | None) -> None:
    if content is None:
        path.unlink()
    else:
        with atomic_path(path) as draft:
            draft.write_bytes(content)


def _draft_mark(path: Path) -> str:
    """Tells apart the drafts of long names that end alike."""
    return f".partial-{zlib.crc32(os.fsencode(path.name)):08x}"


def _new_draft(path: Path, *, is_full_length: bool = False) -> Path:
    real = Path(os.path.realpath(path))  # write through a link, and on the disk that it points to
    start, kept = f"{_draft_mark(real)}{secrets.token_hex(4)}-", _KEPT_NAME_CHARACTERS
    if is_full_length:  # Windows calls a path that is too long missing, until it is created
        kept = max(kept, len(path.name) - len(start))
    draft = real.with_name(start + path.name[-kept:])
    draft.touch(exist_ok=False)
    return draft


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write `path` into our own error."""
    try:
        yield
    except PsfitError:
        raise
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise PsfitError(
            f"Cannot write {str(path)!r} ({reason}): choose a folder that you may write to and "
            "that has room, and close any program that holds the file."
        ) from error
