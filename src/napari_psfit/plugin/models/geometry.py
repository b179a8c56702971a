"""The two steps that change where a table's rows lie: a new pixel size, and a move by hand."""

from __future__ import annotations

from dataclasses import replace

import napari_psfit as psfit
from napari_psfit.base.errors import PsfitError, check_number
from napari_psfit.base.table import ASSUMED_PIXEL_SIZE_NM, IN_PIXELS, pixel_size_of, record_step
from napari_psfit.pipeline.steps import Step
from napari_psfit.plugin.models import script
from napari_psfit.plugin.models.guesses import true_pixel_size, was_read_in_nm
from napari_psfit.plugin.models.quantities import Floats
from napari_psfit.plugin.models.result import MOVE, PIXEL_SIZE, Action, Version


def with_pixel_size(version: Version, action: Action) -> Version:
    """Keeps what was measured: the pixels, or the nanometres of a file that was in those."""
    size = check_number("pixel_size_nm", action.step.options["pixel_size_nm"], 0, above=True)
    if version.action and version.action.step.name == PIXEL_SIZE and version.previous:
        version = version.previous  # a correction of the correction
    if _mixes_units(version):
        return _read_again(version, size, action)
    source, lines = version.table.reset_index(drop=True), []
    table, before = source.copy(deep=False), pixel_size_of(source)
    ratio = before / size if before and was_read_in_nm(source.attrs) else 1.0
    for name in IN_PIXELS if ratio != 1 else ():
        if name in table:
            shift = (ratio - 1) / 2 if name in ("y", "x") else 0.0  # the frame's corner stays
            table[name] = source[name] * ratio + shift
            lines.append(f"locs[{name!r}] = locs[{name!r}] * {ratio!r} + {shift!r}")
    details = {"before_nm": before, "pixel_size_nm": size}
    record_step(table, source, "pixel_size", **details).attrs["pixel_size_nm"] = size
    lines += [f'locs.attrs["pixel_size_nm"] = {size!r}', script.note_code("pixel_size", details)]
    after = version.followed_by(action, table, lines)
    return replace(after, pixel_scale=version.pixel_scale * ratio)


def _mixes_units(version: Version) -> bool:
    """Whether the reader had to assume a pixel size for a file whose positions are in pixels."""
    table = version.chain[0].base
    return pixel_size_of(table) is not None and true_pixel_size(table.attrs) is None


def _read_again(version: Version, size: float, action: Action) -> Version:
    """Only the reader knows which columns it converted."""
    *_, last = version.base.attrs["history"]
    if version.previous is not None or last["step"] != "read":
        raise PsfitError(
            "This table's file mixes pixels and nanometres, so its pixel size must be set before "
            "any other step: undo those, or open the file again."
        )
    table = psfit.read_localizations(last["path"], pixel_size_nm=size)
    line = script.call("read_localizations", [repr(last["path"])], {"pixel_size_nm": size})
    return replace(version, base=table, code=(line,), action=action, previous=version, reports=[])


def moved(version: Version, matrix: Floats, action: Action | None = None) -> Version:
    """`version` after the rigid motion `matrix`, on (z, y, x, 1) in pixels."""
    source = version.table.reset_index(drop=True)
    y, x = source["y"].astype(float), source["x"].astype(float)
    table, rows = source.copy(deep=False), matrix[1:3, 1:].tolist()
    lines = ['y, x = locs["y"].astype(float), locs["x"].astype(float)']
    for name, (a, b, c) in zip("yx", rows, strict=True):
        table[name] = a * y + b * x + c
        lines.append(f"locs[{name!r}] = {a!r} * y + {b!r} * x + {c!r}")
    details: dict[str, object] = {"matrix_yx": rows}
    if lift := float(matrix[0, 3]) * (pixel_size_of(source) or ASSUMED_PIXEL_SIZE_NM):
        table["z_nm"], details["z_nm"] = source["z_nm"] + lift, lift
        lines.append(f'locs["z_nm"] = locs["z_nm"] + {lift!r}')
    record_step(table, source, "move", **details)
    action = action or Action(Step(MOVE, {"matrix": matrix.tolist()}))
    return version.followed_by(action, table, [*lines, script.note_code("move", details)])
