"""Which files are the parts of one TIFF movie, and which only look so."""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.movies.stack import explained
from napari_psfit.io.movies.tiff.file import open_tiff
from napari_psfit.io.movies.tiff.micromanager import indexed_files, read_header

_END = r"(?P<end>(?:\.ome)?\.\w+)"
_MICROMANAGER = re.compile(rf"(?P<base>.*?)(?:_(?P<number>[1-9]\d*))?{_END}", re.I)
# Only a split gives these names: MetaMorph's run-file002, Andor's run_X2 and PCO's run@0001.
_SPLIT = re.compile(rf"(?P<base>.*?)(?:(?:-file|(?-i:_X)|@)(?P<number>\d{{1,6}}))?{_END}", re.I)
# Any program, or any user, may give these: run_2, run (2), run_part2, run.002.
_NUMBERED = re.compile(
    rf"(?P<base>.*?)(?:(?P<mark>[-_ .(]*(?:part|file)?[-_ ]?)(?P<number>\d{{1,6}})\)?)?{_END}",
    re.I,
)
_SIZE_LIMITS = (2 * 10**9, 2**31, 4 * 10**9, 2**32)
_SIZE_TOLERANCE = 0.05  # a part ends with the last frame that fits


def series_files(path: Path) -> list[Path]:
    """The files of the movie that `path` is a part of, in order."""
    is_named_so = re.search("_mmstack|ndtiffstack", path.name, re.IGNORECASE)
    return _micromanager_files(path) if is_named_so or _identity(path) else _split_files(path)


def doubt_of_parts(files: list[Path]) -> str | None:
    """What to tell the user of other files that are named like more parts of this movie."""
    path = files[0]
    if lost := sorted(indexed_files(path) - {file.name for file in files}):
        return f"The index of {str(path)!r} also lists {lost[0]!r}: its frames are missing."
    if _identity(path):  # its metadata says which files belong to it
        return None
    others = [file for file in _siblings(path, _SPLIT).values() if file not in files]
    if not others and len(files) == 1:
        others = [file for file in _lookalikes(path) if file != path]
    if not others:
        return None
    return (
        f"{str(path)!r} is read without {others[0].name!r}, which is named like another part of "
        "the same movie. If it is one, check that no part is missing, and name the parts "
        f"{'NAME' + path.suffix!r}, {'NAME-file002' + path.suffix!r} and so on."
    )


def header_of(path: Path) -> dict[str, Any]:
    """Micro-Manager's header, which is empty for any other file."""
    with suppress(PsfitError), explained(path), open_tiff(path) as tif:
        return read_header(tif) or {}
    return {}


def _micromanager_files(path: Path) -> list[Path]:
    """NAME.ome.tif, NAME_1.ome.tif and so on."""
    name = _MICROMANAGER.fullmatch(path.name)
    if not name:
        return [path]
    # A position may itself be called Site_1. Then there is no file for plain Site.
    first = path.with_name(name["base"] + name["end"])
    if not first.is_file() or not _same_run(first, path):
        first = path
    base = first.name.removesuffix(name["end"])
    if first == path and name["number"] and name["base"].lower().endswith("ndtiffstack"):
        raise _lacking(path, name["base"] + name["end"])
    numbered = {0: first}
    for file in path.parent.iterdir():
        match = _MICROMANAGER.fullmatch(file.name)
        is_part = match and match["number"] and (match["base"], match["end"]) == (base, name["end"])
        if match and is_part and _same_run(first, file):
            numbered[int(match["number"])] = file
    for number in range(len(numbered)):
        if number not in numbered:
            raise _lacking(first, f"{base}_{number}{name['end']}")
    return [numbered[number] for number in range(len(numbered))]


def _lacking(path: Path, missing: str) -> PsfitError:
    return PsfitError(
        f"The series of {str(path)!r} lacks the file {missing!r}: "
        "put it back, or move the later files to another folder."
    )


def _identity(path: Path) -> list[Any]:
    summary = header_of(path).get("Summary")
    return [] if summary is None else [summary.get(key) for key in ("Prefix", "UUID", "StartTime")]


def _same_run(first: Path, other: Path) -> bool:
    identity = _identity(other)
    return not identity or identity == _identity(first)


def _split_files(path: Path) -> list[Path]:
    """The parts from the first up to any gap, if `path` is among them and their frames agree."""
    numbered = _siblings(path, _SPLIT)
    numbers = sorted(numbered)
    if len(numbers) < 2:
        return [path]
    name = numbered[numbers[1]].name.lower()
    if numbers[0] == -1:  # the first part has no number, and the second is 1 or 2
        start = numbers[1] if numbers[1] <= (1 if "@" in name else 2) else -1
        run = [-1, *(n for place, n in enumerate(numbers[1:]) if n == start + place)]
    elif numbers[0] <= 1 and "-file" in name:  # X1, X2 with no first part may well be tiles
        run = [n for place, n in enumerate(numbers) if n == numbers[0] + place]
    else:
        return [path]
    files = [numbered[number] for number in run]
    frames = [_frame_of(file) for file in files]
    return files if path in files and len(set(frames) - {None}) == 1 else [path]


def _siblings(path: Path, pattern: re.Pattern[str]) -> dict[int, Path]:
    """The files that differ from `path` in a last number, by that number; -1 if it has none."""
    name = pattern.fullmatch(path.name)
    if not name:
        return {}
    try:
        found = [file.name for file in path.parent.iterdir() if file.name.startswith(name["base"])]
    except OSError:  # a folder that may be read from, but not listed
        return {}
    matches = filter(None, map(pattern.fullmatch, sorted(found)))
    return {
        int(match["number"] or -1): path.with_name(match.string)
        for match in matches
        if (match["base"], match["end"].lower()) == (name["base"], name["end"].lower())
    }


def _lookalikes(path: Path) -> list[Path]:
    """Numbered files of like frames, whose names and sizes are those that a split would leave."""
    files = [file for _, file in sorted(_siblings(path, _NUMBERED).items())]
    if len(files) < 2 or path not in files:
        return []
    *full, last = sizes = [file.stat().st_size for file in files]
    slack = _SIZE_TOLERANCE * max(sizes)
    if min(full) < max(sizes) - slack or len({_frame_of(file) for file in (path, *files[:2])}) > 1:
        return []
    first, second = (_NUMBERED.fullmatch(file.name) for file in files[:2])
    assert first
    assert second
    by_a_program = len(second["number"]) >= 3 or re.search("[a-z]", second["mark"], re.IGNORECASE)
    at_a_limit = any(0 <= limit - full[0] < slack for limit in _SIZE_LIMITS)
    ends_short = len(full) > 1 and last < full[0] - slack
    return files if not first["number"] or by_a_program or at_a_limit or ends_short else []


def _frame_of(path: Path) -> tuple[Any, ...] | None:
    with suppress(PsfitError), explained(path), open_tiff(path) as tif:
        page = tif.pages.first
        return page.imagelength, page.imagewidth, page.dtype
    return None
