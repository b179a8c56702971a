"""What the names of single frames say of their order, channel, position and z."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from decimal import Decimal
from itertools import pairwise
from statistics import median
from typing import Any, TypeAlias

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.movies.joining import MAX_CHANNELS

Places: TypeAlias = dict[str, dict[str, Any]]
"""For each name, in the order of the frames, its value on each axis."""

Column: TypeAlias = list[Decimal]

_CLOCK = re.compile(
    r"(?<!\d)(?:20\d\d[-_.]?[01]\d[-_.]?[0-3]\d[-_ t]+\d\d[-_.h]?\d\d[-_.m]?\d\d"
    r"|\d\d[-.h]\d\d[-.m]\d\d)(?!\d)"
)
_NUMBER = re.compile(r"([0-9]+(?:[.,][0-9]+)?)")
_WHOLE_NUMBER = re.compile(r"([0-9]+)")
# How acquisition programs number the axes in a name: img_channel001_time000000017_z000.tif
_AXIS_BEFORE = {
    axis: re.compile(rf"(?<![a-z])(?:{words})[_=]?$")
    for axis, words in {
        "time": "time|frame|tp|t",
        "position": "position|pos|xy|p|s",
        "z": "slice|z",
        "channel": "channel|colou?r|camera|cam|ch|cy|c|w",
    }.items()
}
# Micro-Manager 1.4 spells the channel out: img_000000017_Cy5_000.tif
_MICROMANAGER_1 = re.compile(r"img_(?P<time>\d{9})_(?P<channel>.*)_(?P<z>\d{3})\.tif")
_LIGHT_NM = (340, 850)
_CLOSEST_LASERS_NM = 10
_MOST_COLOURS = 8


def read_names(folder: str, names: Sequence[str]) -> tuple[Places, list[str]]:
    """The places of the names that are frames of the movie in `folder`, and notes on them."""
    families = defaultdict(list)
    for name in sorted(names):
        words = tuple(_NUMBER.split(_stem(name))[::2])
        families[None if _MICROMANAGER_1.fullmatch(name) else words].append(name)
    largest = max(map(len, families.values()))
    kept = [family for family in families.values() if 2 * len(family) >= largest]
    each = [_family_places(folder, family) for family in kept]
    places = each[0] if len(each) == 1 else _as_channels(folder, each)
    notes = _gaps(folder, places)
    if strays := sorted(set(names) - set(places)):
        notes.append(
            f"In {folder}, {len(strays):,} of the TIFF files, such as {strays[0]!r}, "
            "are not named like the frames and are left out."
        )
    return places, notes


def _stem(name: str) -> str:
    """The name in lower case, with a date and time of day as one number."""
    stem = re.sub(r"\.[a-z]\w{2,3}$", "", name.lower())
    return _CLOCK.sub(lambda clock: re.sub(r"\D", "", clock[0]), stem)


def _family_places(folder: str, names: list[str]) -> Places:
    """The places of names that differ only in their numbers."""
    if _MICROMANAGER_1.fullmatch(names[0]):
        matches = filter(None, map(_MICROMANAGER_1.fullmatch, names))
        return {
            match.string: {"time": (int(match[1]),), "channel": match[2], "z": int(match[3])}
            for match in matches
        }
    words, columns = _columns(names)
    order = sorted(range(len(names)), key=lambda row: [column[row] for column in columns])
    names, columns = [names[i] for i in order], [[column[i] for i in order] for column in columns]
    varying = {at: column for at, column in enumerate(columns) if len(set(column)) > 1}
    axes = {at: _axis(words[at], column) for at, column in varying.items()}
    if len(axes) == 1 and ("channel" not in axes.values() or len(names) > MAX_CHANNELS):
        axes = dict.fromkeys(axes, "time")  # one running number, whatever stands before it
    _name_the_rest(folder, names, varying, axes)
    places: Places = {name: defaultdict(tuple) for name in names}
    for at, axis in axes.items():
        for name, value in zip(names, varying[at], strict=True):
            places[name][axis] += (value,)
    return {name: dict(place) for name, place in places.items()}


def _columns(names: list[str]) -> tuple[list[str], list[Column]]:
    """The text before each number of the names, and that number in each name."""
    stems = [_stem(name) for name in names]
    pieces = [_NUMBER.split(stem) for stem in stems]
    if not all(map(_are_decimals, zip(*(piece[1::2] for piece in pieces), strict=True))):
        whole = [_WHOLE_NUMBER.split(stem) for stem in stems]
        pieces = whole if len(set(map(len, whole))) == 1 else pieces
    texts = zip(*(piece[1::2] for piece in pieces), strict=True)
    return pieces[0][::2], [list(map(_value, column)) for column in texts]


def _value(text: str) -> Decimal:
    return Decimal(text.replace(",", "."))


def _are_decimals(texts: Sequence[str]) -> bool:
    """Whether the likes of 1.10 are single numbers, rather than two with a point between them."""
    pairs = {tuple(re.split("[.,]", text)) for text in texts}
    if any(len(pair) == 1 for pair in pairs):
        return True
    values = sorted({_value(text) for text in texts})
    wholes, fractions = (len(set(part)) for part in zip(*pairs, strict=True))
    steps = [after - before for before, after in pairwise(values)]
    is_grid = min(wholes, fractions) > 1 and wholes * fractions == len(pairs)
    return len(values) == len(pairs) and not (is_grid and max(steps) > 2 * min(steps))


def _axis(word: str, column: Column) -> str:
    """The axis that the word before a number names, or that its values show; else ""."""
    named = next((axis for axis, before in _AXIS_BEFORE.items() if before.search(word)), "")
    values = sorted(set(column))
    steps = {after - before for before, after in pairwise(values)}
    is_light = _LIGHT_NM[0] <= values[0] and values[-1] <= _LIGHT_NM[1]
    are_lasers = min(steps) >= _CLOSEST_LASERS_NM and (len(values) == 2 or len(steps) > 1)
    return named or ("channel" if is_light and are_lasers and len(values) <= _MOST_COLOURS else "")


def _name_the_rest(
    folder: str, names: list[str], varying: dict[int, Column], axes: dict[int, str]
) -> None:
    """Give each number that has no axis yet to the channels, or else to the time."""
    rest = [at for at, axis in axes.items() if not axis]
    if not rest:
        return
    timed = [at for at, axis in axes.items() if axis == "time"]
    counter = max(timed or rest, key=lambda at: (len(set(varying[at])), -at))
    axes[counter] = "time"
    known = zip(*(varying[at] for at, axis in axes.items() if axis), strict=True)
    has_repeats = len(set(known)) < len(names)
    in_time = sorted(range(len(names)), key=varying[counter].__getitem__)
    counts_up = median(b - a for a, b in pairwise(sorted(set(varying[counter])))) == 1
    for at in (at for at in rest if at != counter):
        column = varying[at]
        distinct = len(set(column))
        if has_repeats and at < counter:
            _check_restart(folder, names, column, varying[counter])
        changes = sum(column[a] != column[b] for a, b in pairwise(in_time))
        takes_turns = distinct <= min(MAX_CHANNELS, changes - 1) and (at > counter or counts_up)
        is_inner = at > counter and distinct <= _MOST_COLOURS
        are_milliseconds = min(column) < _LIGHT_NM[0] and max(column) >= 100
        is_channel = (is_inner if has_repeats else takes_turns) and not are_milliseconds
        axes[at] = "channel" if is_channel else "time"


def _check_restart(folder: str, names: list[str], label: Column, counter: Column) -> None:
    """Refuse a count that starts again under another number. The fields of a clock may do that."""
    steps = [after - before for before, after in pairwise(counter)]
    is_grid = len(set(label)) * len(set(counter)) <= len(names)
    if is_grid or median(abs(step) for step in steps if step) == 1:
        other = next(name for name, value in zip(names, label, strict=True) if value != label[0])
        raise _several_movies(folder, names[0], other)


def _as_channels(folder: str, families: list[Places]) -> Places:
    """Names that differ in a word, such as a dye's, and that run side by side."""
    times = [sorted({place.get("time", ()) for place in one.values()}) for one in families]
    for family, own in zip(families[1:], times[1:], strict=True):
        overlap = own[0] < times[0][-1] and times[0][0] < own[-1]
        if not overlap or abs(len(own) - len(times[0])) > 1:
            raise _several_movies(folder, next(iter(families[0])), next(iter(family)))
    places = {
        name: place | {"channel": (str(number), *place.get("channel", ()))}
        for number, family in enumerate(families)
        for name, place in family.items()
    }
    return dict(sorted(places.items(), key=lambda item: (item[1]["time"], item[0])))


def _gaps(folder: str, places: Places) -> list[str]:
    """Frames are counted by their order, so a count that skips must not pass unseen."""
    counts = {place["time"][-1]: name for name, place in places.items() if "time" in place}
    if len(counts) < len({place.get("time") for place in places.values()}):  # a clock's last field
        return []
    steps = {counts[before]: after - before for before, after in pairwise(sorted(counts))}
    if not steps or median(steps.values()) != 1 or max(steps.values()) < 2:  # or time stamps
        return []
    first = next(name for name, step in steps.items() if step >= 2)
    return [
        f"{folder} lacks {int(sum(steps.values())) - len(steps):,} frames, the first after "
        f"{first!r}: the others are numbered without the gaps."
    ]


def _several_movies(folder: str, one: str, another: str) -> PsfitError:
    return PsfitError(
        f"The folder {folder} holds several movies, such as {one!r} and {another!r}: "
        "name their files, or give each movie a folder of its own."
    )
