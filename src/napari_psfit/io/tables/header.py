"""The top of a text table: its encoding, its delimiter, its labels and whose they are."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from napari_psfit.errors import PsfitError
from napari_psfit.io.headers import to_utf8
from napari_psfit.io.tables.layouts import Layout, recognise
from napari_psfit.io.tables.limits import (
    MAX_COLUMNS,
    MAX_HEADER_BYTES,
    MAX_TITLE_LINES,
    check_column_count,
)

_DELIMITERS = ("\t", ";", ",", "|")
_NAMES_X = re.compile(r"x|position-0-0", re.IGNORECASE)
_NUMBERS = re.compile(r"\d[\t;,| \"']+[-+−]?\.?\d")


@dataclass(frozen=True)
class Header:
    """The line that names the columns, and the `title` lines above it."""

    labels: list[str]
    layout: Layout
    delimiter: str
    title: list[str]


def find_header(path: Path) -> Header:
    """The line of the file that names x and y columns."""
    with path.open("rb") as file:
        start = file.read(MAX_HEADER_BYTES)
    lines = to_utf8(start).decode(errors="replace").split("\n", MAX_TITLE_LINES + 1)
    if len(start) == MAX_HEADER_BYTES or len(lines) > MAX_TITLE_LINES + 1:
        lines.pop()  # it may be cut short
    header: Header | None = None
    for number, line in enumerate(lines):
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
    if header is None:
        raise PsfitError(
            f"{path.name!r} has no line that names x and y columns in its first "
            f"{MAX_TITLE_LINES:,} lines or {MAX_HEADER_BYTES >> 20} MiB: choose a table of "
            "localizations, with a header such as 'frame,x [nm],y [nm]'."
        )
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
