"""Where a batch puts each output, and whether a movie's table is already made."""

from __future__ import annotations

import hashlib
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from napari_psfit.base.errors import Keyword, PsfitError, worded
from napari_psfit.camera import known_fields
from napari_psfit.io.atomic import as_path
from napari_psfit.io.movies import Movie
from napari_psfit.io.tables import check_output, read_attrs
from napari_psfit.settings import ALL_SETTINGS, Settings


def names_a_file(out: str) -> bool:
    """Whether `out` is one file, and not a folder."""
    target = as_path(out)
    return bool(target.suffix) and not target.is_dir() and not out.endswith(("/", os.sep))


def plan_outputs(
    movies: Sequence[Path], out: str, extension: str | None, index: dict[str, int] | None
) -> list[Path]:
    """A table's path for each movie: `out` itself, or a name in the folder `out`, which is made."""
    if names_a_file(out):
        check_one_file(len(movies), "movies", out, extension)
        return [check_output(out)]
    return in_folder(movies, out, [table_ending(extension, index)] * len(movies))


def table_ending(extension: str | None, index: dict[str, int] | None) -> str:
    """What follows a movie's name in that of its table."""
    picked = "".join(f"_{axis}{place}" for axis, place in sorted((index or {}).items()))
    return f"{picked}_locs.{extension or 'csv'}"


def check_one_file(count: int, inputs: str, out: str, extension: str | None) -> None:
    """Refuse the file `out` for several `inputs`, or in another format than `extension`."""
    if count > 1:
        raise PsfitError(
            f"{count} {inputs} cannot share the file {out!r}: give -o a folder, ending in a slash."
        )
    suffix = as_path(out).suffix.lower()[1:]
    if extension and extension != {"h5": "hdf5", "tiff": "tif"}.get(suffix, suffix):
        raise PsfitError(f"--format {extension} does not suit {out!r}: leave it out.")


def in_folder(inputs: Sequence[Path], out: str, endings: Sequence[str]) -> list[Path]:
    """A name of its own for each of `inputs` in the folder `out`, which is made."""
    target = as_path(out)
    try:
        target.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise PsfitError(
            f"Cannot make the folder {out!r} ({error.strerror}): choose another."
        ) from error
    check_output(target / ".psfit.csv")
    return [target / (name + end) for name, end in zip(_names(inputs), endings, strict=True)]


def fingerprint(movie: Movie, settings: Settings) -> dict[str, Any]:
    """Digests of the inputs, which stay the same when the files are copied or moved."""
    digest = hashlib.sha256(repr((movie.shape, sorted(movie.index.items()))).encode())
    for frame in sorted({0, len(movie) // 2, len(movie) - 1}):
        digest.update(movie.read(frame, frame + 1).tobytes())
    return {"movie": digest.hexdigest()[:16], **_digests_of_files(settings)}


def describe_run(settings: Settings) -> dict[str, Any]:
    """The settings that bear on a table and are not as usual, wherever their files lie."""
    usual = _flat({}, {})
    given = _flat(settings.describe(), _digests_of_files(settings))
    return {name: value for name, value in given.items() if value != usual.get(name)}


def _digests_of_files(settings: Settings) -> dict[str, str]:
    digests = {}
    for name, value in (settings.keywords() | known_fields(settings.camera)).items():
        if isinstance(value, str) and ALL_SETTINGS[name].takes_file:
            digests[name] = hashlib.sha256(as_path(value).read_bytes()).hexdigest()[:16]
    return digests


def check_finished(output: Path, settings: Settings, digests: dict[str, Any]) -> None:
    """Refuse the file `output` unless it is the table of these inputs and settings."""
    attrs = read_attrs(output)
    made_from, made_with = attrs.get("fingerprint"), attrs.get("settings")
    if not isinstance(made_from, dict) or not isinstance(made_with, dict):
        reason = "is not as this command leaves its tables"
    elif made_from.get("movie") != digests["movie"]:
        reason = "was made from other frames"
    elif changes := _changes(_flat(made_with, made_from), _flat(settings.describe(), digests)):
        reason = f"was made with other settings ({changes})"
    else:
        return
    raise in_the_way(output, reason)


def in_the_way(output: Path, reason: str) -> PsfitError:
    return PsfitError(
        worded(
            "{} already exists and {}: choose another output, or use {}.",
            repr(str(output)),
            reason,
            Keyword("overwrite", True),
        )
    )


def _flat(described: dict[str, Any], digests: dict[str, Any]) -> dict[str, Any]:
    """The settings that bear on a table, with each file standing for its content.

    One that the table does not name is newer than the table, and counts as its default.
    """
    defaults = Settings().describe()
    values = {**defaults, **described, **described.get("camera", {})}
    if values["method"] == "classic":
        values |= defaults["classic"] | values["classic"]
    values |= {name: f"a file with digest {digest}" for name, digest in digests.items()}
    idle = [name for name, setting in ALL_SETTINGS.items() if not setting.changes_table]
    return {k: v for k, v in values.items() if k not in ("camera", "classic", *idle)}


def _changes(before: dict[str, Any], now: dict[str, Any]) -> str:
    def shown(value: Any) -> Any:
        return "not given" if value is None else value

    changed = [name for name in {**now, **before} if before.get(name) != now.get(name)]
    return "; ".join(f"{n} was {shown(before.get(n))}, is {shown(now.get(n))}" for n in changed)


def _names(movies: Sequence[Path]) -> list[str]:
    """The movies' stems, told apart where need be by their extensions or their folders."""
    choices = [_longer_names(movie) for movie in movies]
    names = [options.pop(0) for options in choices]
    # Windows and macOS take Run and run for one name.
    while clashes := {n for n, count in Counter(map(str.casefold, names)).items() if count > 1}:
        for i, options in enumerate(choices):
            if names[i].casefold() in clashes:
                names[i] = options.pop(0) if options else f"{names[i]}_{i + 1}"
    return names


def _longer_names(movie: Path) -> list[str]:
    is_plain_folder = movie.is_dir() and movie.suffix.lower() != ".zarr"
    stem = movie.name if is_plain_folder else movie.stem.removesuffix(".ome")
    parents = movie.parent.parts[1:]
    in_folder = "_".join([*parents[-1:], stem])
    full = movie.name.replace(".", "_")
    digest = hashlib.sha256(os.fsencode(movie)).hexdigest()[:8]
    return [stem, in_folder, "_".join([*parents[-2:], full]), f"{in_folder}_{digest}"]
