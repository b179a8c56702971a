"""A table with its past: the steps, edits and filters that the user can undo or copy as a script.

Nothing here changes once made, so threads and duplicated layers can share it. Whatever takes time
on millions of rows is a cached property, which the widget asks for in the background.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import napari_psfit as psfit
from napari_psfit.analysis.blur import usual_blur_nm
from napari_psfit.analysis.colours import ColourScale
from napari_psfit.analysis.columns import has_errors
from napari_psfit.analysis.filtering import Limits, checked_limits
from napari_psfit.analysis.operation import plain
from napari_psfit.base.errors import PsfitError
from napari_psfit.base.table import IN_PIXELS, record_step
from napari_psfit.io.paging import paged_out
from napari_psfit.pipeline.steps import SPLIT, Step, describe_step
from napari_psfit.plugin.models import script
from napari_psfit.plugin.models.edits import Edit
from napari_psfit.plugin.models.quantities import Floats, NamedQuantity, quantities_of, usual_range

DRAWN_COLUMNS = ("frame", "y", "x", "y_err", "x_err", "z_nm")
EDIT, MOVE, PIXEL_SIZE = "edit", "move", "pixel_size"

_NO_OPERATIONS = {EDIT: "Points edited by hand", MOVE: "Moved by hand", PIXEL_SIZE: "Pixel size"}
_RENUMBER = "locs = locs.reset_index(drop=True)"
_serials = count()


@dataclass(frozen=True, eq=False)
class Action:
    """One thing that the user did, which the tables that it was done to share."""

    step: Step
    tables: int = 1
    serial: int = field(default_factory=lambda: next(_serials))

    @property
    def is_operation(self) -> bool:
        return self.step.name not in (*_NO_OPERATIONS, SPLIT)

    @property
    def label(self) -> str:
        if (words := _NO_OPERATIONS.get(self.step.name)) is None:
            return describe_step(self.step)
        size = self.step.options.get("pixel_size_nm")
        return words if size is None else f"{words}: {size:g} nm"


class Report(NamedTuple):
    """A measurement. It changes no table, and its source holds only for the rows of `query`."""

    action: Action
    place: int
    query: str = ""
    lines: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Version:
    """An unfiltered table: `base`, whose index counts from 0, with `edit` on top."""

    base: pd.DataFrame
    code: tuple[str, ...] = ()  # leaves `base` in the variable locs; empty if unknown
    action: Action | None = None  # that made it from `previous`
    place: int = 0  # among the tables of that action
    edit: Edit | None = None
    previous: Version | None = None
    job: Any = None  # the pipeline's Job, for a table that was fitted here
    run: Any = None  # and the Recipe that localizes other movies in the same way
    layers: tuple[Any, ...] = ()  # those that `code` calls movie, or movies
    pixel_scale: float = 1.0  # its pixels in one of the first version's
    reports: list[Report] = field(default_factory=list)  # the one part that grows

    @cached_property
    def table(self) -> pd.DataFrame:
        if self.edit is None:
            return self.base
        return record_step(self.edit.apply(self.base), self.base, EDIT, **self.edit.summary())

    @cached_property
    def usual_blur_nm(self) -> float | None:
        """For the picture of a table that has no errors to blur its rows by."""
        return None if has_errors(self.base) else usual_blur_nm(self.base)

    @property
    def chain(self) -> list[Version]:
        """From the first version to this one."""
        return [self] if self.previous is None else [*self.previous.chain, self]

    @property
    def next_label(self) -> int:
        """An index label that no row has."""
        highest = -1 if self.edit is None else int(self.edit.rows.index.to_numpy().max(initial=-1))
        return max(highest + 1, len(self.base))

    def edited(self, edit: Edit, action: Action | None = None) -> Version:
        """This version after `edit`. Edits in a row are joined, so that they hold one copy."""
        if self.edit is not None:
            return replace(self, edit=self.edit.then(edit))
        action = action or Action(Step(EDIT))
        return replace(self, action=action, place=0, edit=edit, previous=self, reports=[])

    def followed_by(
        self, action: Action, table: pd.DataFrame, lines: list[str] | None, place: int = 0
    ) -> Version:
        """The version that holds `table`, which the source `lines` make from this one's."""
        code = [*self.lines(), *(lines or ())]
        if not table.index.equals(pd.RangeIndex(len(table))):
            code.append(_RENUMBER)
        is_known = self.code and lines is not None  # or it would work on whatever is called locs
        earlier = self.chain[::-1]
        for one, base in zip(earlier, paged_out(table, [v.base for v in earlier]), strict=True):
            if base is not one.base:  # the same rows, now on the disk
                vars(one).update(base=base)
                vars(one).pop("table", None)
        return replace(
            self,
            base=table.reset_index(drop=True),
            code=tuple(code) if is_known else (),
            action=action,
            place=place,
            edit=None,
            previous=self,
            reports=[],
        )

    def lines(self) -> list[str]:
        edits = [] if self.edit is None else [*script.edit_code(self.edit), _RENUMBER]
        return [*self.code, *edits]


@dataclass(frozen=True, eq=False)
class Result:
    """A version of a table, seen through filters."""

    version: Version
    filters: Mapping[str, Limits] = field(default_factory=dict)

    @cached_property
    def quantities(self) -> dict[str, NamedQuantity]:
        return quantities_of(self.version.base)

    def range_of(self, name: str) -> Limits:
        """The span of a quantity's histogram and colours, which filters do not move."""
        return usual_range(self.quantities[name].sample(self.version.base))

    def colours(self, name: str | None) -> ColourScale | None:
        if (quantity := self.quantities.get(name or "")) is None:
            return None
        limits = None if quantity.is_label else self.range_of(quantity.name)
        return ColourScale(quantity.title, limits)

    def with_version(self, version: Version) -> Result:
        """`version` through these filters, which keep their rows when the pixel size changes."""
        later, filters = Result(version), dict(self.filters)
        stretch = version.pixel_scale / self.version.pixel_scale
        for quantity, (low, high) in self._active:
            new = later.quantities.get(quantity.name)
            if new is not None and quantity.columns[0] in IN_PIXELS:
                ratio = stretch * new.factor / quantity.factor
                filters[quantity.name] = (low * ratio, high * ratio)
        return Result(version, filters)

    @property
    def limits(self) -> dict[str, Any]:
        """The filters as keywords of `filter_rows`."""
        return {quantity.keyword: tuple(plain(limits)) for quantity, limits in self._active}

    def with_limits(self, limits: Mapping[str, Any]) -> Result:
        """Through those filters too that the keywords of `filter_rows` stand for."""
        names = {quantity.keyword: name for name, quantity in self.quantities.items()}
        if unknown := limits.keys() - names.keys():
            raise PsfitError(f"There is no filter on {min(unknown)!r}: use {', '.join(names)}.")
        more = {names[key]: checked_limits(key, ends) for key, ends in limits.items()}
        return Result(self.version, {**self.filters, **more})

    @property
    def query(self) -> str:
        """The filters as one pandas query, empty if there are none."""
        return " and ".join(quantity.condition(limits) for quantity, limits in self._active)

    @property
    def _active(self) -> list[tuple[NamedQuantity, Limits]]:
        known = self.quantities
        return [(known[name], limits) for name, limits in self.filters.items() if name in known]

    @cached_property
    def kept(self) -> NDArray[np.intp]:
        """Positions in ``version.table`` of the rows that pass the filters."""
        table = self.version.table
        passes = np.ones(len(table), bool)
        for quantity, (low, high) in self._active:
            values = quantity.values(table)
            passes &= (values >= low) & (values <= high)
        return np.flatnonzero(passes)

    def values_of(self, name: str | None) -> Floats | None:
        """A quantity of those rows."""
        quantity = self.quantities.get(name or "")
        return None if quantity is None else quantity.values(self.version.table)[self.kept]

    @cached_property
    def positions(self) -> pd.DataFrame:
        """Those rows, with only the columns that drawing needs."""
        table = self.version.table
        columns = table[[name for name in DRAWN_COLUMNS if name in table]]
        return columns.take(self.kept) if self.query else columns

    def table(self) -> pd.DataFrame:
        """Every row that passes the filters: what is saved, and what `script` reproduces."""
        source = self.version.table
        if not self.query:
            return source.reset_index(drop=True)
        return psfit.filter_rows(source, **self.limits).reset_index(drop=True)

    def script(self) -> str:
        if not self.version.code:
            raise PsfitError(
                "This table was made outside the widget, so its script is unknown: "
                "save the table, open the file, and go on from there."
            )
        return "\n".join(
            ["import napari_psfit as psfit", "", *self.lines(), *self._report_lines(), ""]
        )

    def lines(self) -> list[str]:
        lines = []
        if layers := [f"viewer.layers[{layer.name!r}]" for layer in self.version.layers]:
            lines.append(
                f"movies = [{', '.join(layers)}]" if layers[1:] else f"movie = {layers[0]}"
            )
        return [*lines, *self.version.lines(), *self._filter_lines()]

    def _filter_lines(self) -> list[str]:
        return [script.call("filter_rows", ["locs"], self.limits), _RENUMBER] if self.query else []

    def _report_lines(self) -> list[str]:
        lines = [
            line for one in self.version.reports if one.query == self.query for line in one.lines
        ]
        done = {
            v.action.step.operation
            for v in self.version.chain
            if v.action and v.action.is_operation
        }
        extras = (extra for one in done for extra in one.extras)
        return lines + [
            f"{e.name} = {e.script}" for e in extras if e.script and e.needs in self.version.base
        ]
