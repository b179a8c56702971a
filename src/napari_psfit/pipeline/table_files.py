"""Steps from a table's file to another file, and whether that is already made."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import napari_psfit as psfit
from napari_psfit.analysis.operation import DRAWN
from napari_psfit.analysis.picture import Picture, read_picture_attrs
from napari_psfit.analysis.plots import check_suffix, save_result
from napari_psfit.base.errors import MissingFileError
from napari_psfit.io.atomic import as_path, atomic_path, check_writable
from napari_psfit.io.long_table import LongTable
from napari_psfit.io.tables import EXTENSIONS, check_output, open_table, read_attrs, write_table
from napari_psfit.pipeline.outputs import in_the_way
from napari_psfit.pipeline.steps import Step, apply, news, refers_to


@dataclass(frozen=True)
class TableTask:
    """What one command does to each table. With no `steps` it only changes the format."""

    steps: Sequence[Step] = ()
    reading: Mapping[str, Any] = field(default_factory=dict)  # for `read_localizations`
    extension: str | None = None

    @property
    def report_suffixes(self) -> tuple[str, ...]:
        """Those that its output may have, if that is no table of localizations."""
        return self.steps[0].operation.saves if self.steps and self.steps[0].is_report else ()

    def ending(self, table: Path) -> str:
        """What follows the stem of `table` in the name of its output."""
        usual = ".hdf5" if table.suffix.lower() in (".hdf5", ".h5") else ".csv"
        suffix = f".{self.extension}" if self.extension else (*self.report_suffixes, usual)[0]
        return (self.steps[0].operation.ending if self.steps else "") + suffix

    def stamp(self, table: Path) -> dict[str, Any]:
        """What an output records of its input and options, the same wherever the files lie."""
        options = {name: value for name, value in self.reading.items() if value is not None}
        for step in self.steps:
            options |= stamp_of(step)
        name = self.steps[0].operation.step if self.steps else "convert"
        return {"table": digest(table), "step": name, "options": json.loads(json.dumps(options))}

    def check_finished(self, output: Path, stamp: Mapping[str, Any]) -> None:
        """Refuse the file `output` unless it has this `stamp`."""
        before = self._stamp_on(output)
        if not isinstance(before, dict) or before.get("step") != stamp["step"]:
            raise in_the_way(output, "is not as this command leaves its files")
        if before.get("table") != stamp["table"]:
            raise in_the_way(output, "was made from another table")
        if before != stamp:
            raise in_the_way(output, f"was made with other options ({before.get('options')})")

    def make(
        self,
        tables: Sequence[Path],
        output: Path | None,
        overwrite: bool,
        stamp: Mapping[str, Any] | None = None,
    ) -> tuple[Any, str]:
        """Write `output` from a sample's `tables`. Returns what was made, and some words on it."""
        self._check(output, overwrite)
        stems = [table.stem for table in tables]
        names = stems if len(set(stems)) == len(stems) else list(map(str, tables))
        in_parts = all(step.operation.in_parts for step in self.steps)
        opener: Any = open_table if in_parts else psfit.read_localizations
        read = [opener(table, **self.reading) for table in tables]
        made, sample, words = read[0], dict(zip(names, read, strict=True)), []
        for step in self.steps:
            calls = apply(step, sample, **self.reading)
            made, sample = calls[0].made, {"": calls[0].made}
            words.append(news(calls))
        if output is not None:
            self._check(output, overwrite)  # another run may have got there first
            self._write(made, output, stamp)
            if isinstance(made, LongTable) and any(map(output.samefile, tables)):
                made = open_table(output)  # as the rows that it was made from are gone
        return made, " ".join(words) or f"{len(made):,} localization{'s' * (len(made) != 1)}."

    def _write(self, made: Any, output: Path, stamp: Mapping[str, Any] | None) -> None:
        holds_stamp = isinstance(made, Picture) or not self.report_suffixes
        if holds_stamp:
            made.attrs.pop("made_from", None)
            made.attrs.update({} if stamp is None else {"made_from": stamp})
        (save_result if self.report_suffixes else write_table)(made, output)
        if stamp is not None and not holds_stamp:
            with atomic_path(_stamp_file(output)) as draft:
                draft.write_text(json.dumps({content_of(output): stamp}), encoding="utf-8")

    def _stamp_on(self, output: Path) -> Any:
        if not self.report_suffixes and output.suffix.lower() in EXTENSIONS:
            return read_attrs(output).get("made_from")
        try:
            return json.loads(_stamp_file(output).read_bytes())[content_of(output)]
        except (OSError, ValueError, KeyError, TypeError):
            return read_picture_attrs(output).get("made_from")

    def _check(self, output: Path | None, overwrite: bool) -> None:
        if output is not None and self.report_suffixes:
            check_suffix(output, self.report_suffixes, "The result")
            check_writable(output, overwrite=overwrite)
        elif output is not None:
            check_output(output, overwrite=overwrite)


def stamp_of(step: Step) -> dict[str, Any]:
    """The options that differ from their defaults, with each file standing for its content."""
    options = step.operation.changed(step.options)
    files = {one.fills for one in step.operation.options.values() if one.takes_file}
    for name, value in options.items():
        if refers_to(value) == "table":
            options[name] = digest(as_path(value["table"]))
        elif name in files and isinstance(value, str) and value != DRAWN:
            options[name] = content_of(as_path(value))
    return options


def digest(table: Path) -> str:
    """Of a table's file, and of its pixel size, which may be kept in a file beside it."""
    if not table.is_file():
        raise MissingFileError(f"There is no file {str(table)!r}: check the table's path.")
    return content_of(table, repr(read_attrs(table).get("pixel_size_nm")))


def content_of(path: Path, more: str = "") -> str:
    if not path.is_file():
        raise MissingFileError(f"There is no file {str(path)!r}: check the path.")
    with path.open("rb") as file:
        found = hashlib.file_digest(file, "sha256")
    found.update(more.encode())
    return found.hexdigest()[:16]


def _stamp_file(report: Path) -> Path:
    """For a file that has no room for a stamp of its own."""
    return report.with_name(f".{report.name}.made_from")
