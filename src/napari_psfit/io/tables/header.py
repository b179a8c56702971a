"""The top of a text table: its encoding, its delimiter, its labels and whose they are."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.headers import to_utf8
from napari_psfit.io.tables.labels import NANOMETRES, parse_label
from napari_psfit.io.tables.layouts import Layout, unit_fault
from napari_psfit.io.tables.limits import (
    MAX_COLUMNS,
    MAX_HEADER_BYTES,
    MAX_TITLE_LINES,
    check_column_count,
)
from napari_psfit.io.tables.tools import TRACKMATE, recognise

_DELIMITERS = ("\t", ";", ",", "|")
_NAMES_X = re.compile(r"x|position-0-0", re.IGNORECASE)
_NUMBERS = re.compile(r"\d[\t;,| \"']+[-+−]?\.?\d")
_TRACKMATE_LINES = 8  # below its header: a name, a short name, the unit, and any empty lines
_TIFF = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
_OTHER_FILES = {
    _TIFF: "is a TIFF image: localize it, or open it with open_movie",
    (b"\xd0\xcf\x11\xe0",): "is a workbook: save its sheet as CSV",
    (b"\x1f\x8b",): "is compressed with gzip: unpack it",
    (b"\x80\x04\x95", b"\x80\x05\x95"): "is a pickle, which is never read: save it as CSV",
    (b"\x93NUMPY",): "is a NumPy array, with no labels: save it as CSV",
}


@dataclass(frozen=True)
class Header:
    """The line that names the columns, and the `title` lines above it.

    Below it there may be more lines before the rows, and the last of those may give the `units`.
    """

    labels: list[str]
    layout: Layout
    delimiter: str
    title: list[str]
    lines_below: int = 0
    units: dict[str, str] = field(default_factory=dict)

    @property
    def lines(self) -> int:
        """How many lines come before the rows."""
        return len(self.title) + 1 + self.lines_below


def find_header(path: Path) -> Header:
    """The line of the file that names x and y columns."""
    with path.open("rb") as file:
        start = file.read(MAX_HEADER_BYTES)
    for marks, what in _OTHER_FILES.items():
        if start.startswith(marks):
            raise PsfitError(f"{path.name!r} {what}.")
    lines = to_utf8(start).decode(errors="replace").split("\n", MAX_TITLE_LINES + 1)
    if len(start) == MAX_HEADER_BYTES or len(lines) > MAX_TITLE_LINES + 1:
        lines.pop()  # it may be cut short
    header: Header | None = None
    fault = (
        None
        if start.strip()
        else "is empty, with no line that names x and y: copy or export it again."
    )
    for number, line in enumerate(lines):
        if header and header.layout is TRACKMATE:
            break  # its next lines name the columns again
        if header and _NUMBERS.search(line) and not line.lstrip('"').startswith("#"):
            break  # a title may speak of x and y too, so the last such line above the rows counts
        readings = _readings(line, lines[number + 1 : number + 9])
        for delimiter, labels in readings:
            if layout := recognise(labels[:MAX_COLUMNS]):
                check_column_count(len(labels), repr(path.name))
                header = Header(
                    [" ".join(one.split()) for one in labels], layout, delimiter, lines[:number]
                )
                break
            fault = fault or unit_fault(labels[:MAX_COLUMNS])
    if header is None and fault:
        raise PsfitError(f"{path.name!r} {fault}")
    if header is None:
        raise PsfitError(
            f"{path.name!r} has no line that names x and y columns in its first "
            f"{MAX_TITLE_LINES:,} lines or {MAX_HEADER_BYTES >> 20} MiB: choose a table of "
            "localizations, with a header such as 'frame,x [nm],y [nm]'."
        )
    return _with_lines_below(header, lines[header.lines : header.lines + _TRACKMATE_LINES])


def _with_lines_below(header: Header, lines: list[str]) -> Header:
    """`header` with a line of units below it, and with those that TrackMate puts before that."""
    place = header.labels.index(header.layout.candidates("x", header.labels)[0])
    is_trackmate = header.layout is TRACKMATE
    for count, line in enumerate(lines[: None if is_trackmate else 1], 1):
        cells = split_line(line, header.delimiter)
        cell = "".join(cells[place : place + 1])
        if not any(cells):
            continue
        if not cell or re.search(r"\d", cell):
            break
        unit = parse_label(f"x [{cell.strip('([ ])')}]").unit
        if unit in ("px", *NANOMETRES) or (is_trackmate and cell.startswith("(")):
            units = dict(zip(header.labels, cells, strict=False))
            return replace(header, lines_below=count, units=units)
        if is_trackmate and not any(map(str.isdecimal, cells)):
            header = replace(header, lines_below=count)
    return header


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of `line`, without spaces and quotes around them."""
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [clean_cell(cell) for cell in cells]


def clean_cell(cell: str) -> str:
    """`cell` without spaces and quotes around it."""
    cell = cell.strip()
    if len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "\"'":
        return cell[1:-1].strip()
    return cell


def _readings(line: str, following: list[str]) -> Iterator[tuple[str, list[str]]]:
    """The ways to read `line` as a delimiter and labels, the likeliest first."""
    if not _NAMES_X.search(line):
        return
    if "<localizations" in line.casefold():
        rows = "".join(following)
        delimiter = next((one for one in "\t;" if re.search(rf"\d{one}[-\d]", rows)), " ")
        yield delimiter, _rapidstorm_labels(line)
        return
    line = line.lstrip("#%\ufeff")
    # A spreadsheet that took the whole line for one cell has put it in quotes.
    if one_cell := re.fullmatch(r'"(?:[^"]|"")*+"[,;\t]*', line):
        line = line.rstrip(",;\t")[1:-1].replace('""', '"')
    row = next((one for one in following if one.strip()), "")
    for delimiter in sorted(_DELIMITERS, key=line.count, reverse=True):
        if delimiter in line:
            labels = split_line(line, delimiter)
            # The rows below such a cell may have been saved with another delimiter.
            fitting = (one for one in _DELIMITERS if row.count(one) == len(labels) - 1)
            yield next(fitting, delimiter) if one_cell else delimiter, labels
    labels = []
    for word in split_line(line.replace("\t", " "), " ")[: 4 * MAX_COLUMNS]:
        if labels and word.startswith(("[", "(")):  # "x [nm]" is one label
            labels[-1] += f" {word}"
        else:
            labels.append(word)
    # Any sentence splits at spaces, so here the first row must agree.
    if len(split_line(row.replace("\t", " "), " ") if row else labels) == len(labels):
        yield " ", labels


def _rapidstorm_labels(line: str) -> list[str]:
    """Labels from rapidSTORM's line of XML, which a spreadsheet may have quoted."""
    labels = []
    for tag in re.split(r"<field\b", line, flags=re.IGNORECASE)[1:]:
        values = re.findall(r'\b(identifier|unit)="+([^"]*)', tag, re.IGNORECASE)
        field = {key.casefold(): value for key, value in values}
        name, unit = field.get("identifier", ""), field.get("unit", "dimensionless")
        labels.append(name if unit == "dimensionless" else f"{name} [{unit}]")
    return labels
