"""What a recipe leaves beside its cells' folders: a table of them, joined tables, and a page."""

from __future__ import annotations

import base64
import io
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pandas as pd

from napari_psfit.io.atomic import atomic_path
from napari_psfit.pipeline.cell import PICTURE, Cell
from napari_psfit.pipeline.recipe import Recipe, describe_recipe

TABLE, PAGE = "summary.csv", "index.html"

_THUMBNAIL = 560
# A figure stands out if it lies this many robust standard deviations, and this share of the
# median, from the median of at least this many cells.
_DEVIATIONS, _SHARE, _FEWEST_CELLS = 4.0, 0.3, 4
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_STYLE = """
body { font: 15px/1.4 system-ui, sans-serif; margin: 1.5em; color: #1c1c1c; background: #f6f6f4 }
main { display: grid; gap: 1em; grid-template-columns: repeat(auto-fill, minmax(34em, 1fr)) }
section { background: white; padding: .8em; border-left: 6px solid #ccc; overflow-wrap: anywhere }
section.doubtful { border-color: #e09b00 } section.failed { border-color: #c62f1e }
section div { display: flex; gap: 1em; align-items: flex-start }
h2 { font-size: 1.1em; margin: 0 0 .5em } img { width: 280px; display: block }
td { padding: 0 .4em } td + td { text-align: right; white-space: nowrap }
.odd { background: #ffe6a8; font-weight: bold }
.error { color: #c62f1e } .warning { color: #7a5200 }
p { margin: .4em 0 } small a { margin-right: .6em }
"""


@dataclass(frozen=True)
class Outcome:
    name: str  # of its folder
    files: Sequence[Path]
    cell: Cell
    error: str = ""


def summary_of(outcomes: Sequence[Outcome]) -> pd.DataFrame:
    names = dict.fromkeys(["localizations", *(k for one in outcomes for k in one.cell.figures)])
    figures = pd.DataFrame([one.cell.figures for one in outcomes], columns=[*names], dtype=float)
    for name in names:
        if not name.endswith("_nm") and (figures[name].dropna() % 1 == 0).all():
            figures[name] = figures[name].astype("Int64" if figures[name].hasnans else "int64")
    figures.insert(0, "input", [one.name for one in outcomes])
    return figures.assign(
        warnings=[" ".join(one.cell.warnings) for one in outcomes],
        error=[one.error for one in outcomes],
        path=[str(one.files[0]) for one in outcomes],
    )


def write_summary(outcomes: Sequence[Outcome], root: Path, recipe: Recipe) -> None:
    if not outcomes:
        return
    summary, joined = summary_of(outcomes), dict[str, list[pd.DataFrame]]()
    for one in outcomes:
        for kind, channel, file in one.cell.numbers:
            rows = pd.read_csv(root / one.name / file)
            whose = {"input": one.name} | ({"channel": channel} if channel else {})
            rest = [name for name in rows if name not in whose]
            joined.setdefault(kind, []).append(rows.assign(**whose)[[*whose, *rest]])
    for kind, parts in joined.items():
        rows = pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)
        _write(root / f"{kind}.csv", _spreadsheet(rows))
    _write(root / TABLE, _spreadsheet(summary))
    _write(root / PAGE, _page(outcomes, summary, root, recipe, [f"{kind}.csv" for kind in joined]))


def _write(path: Path, text: str) -> None:
    with atomic_path(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def _spreadsheet(table: pd.DataFrame) -> str:
    """CSV in which Excel reads every letter, and takes no text for a formula."""

    def as_text(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell

    texts = {str(k): one.map(as_text) for k, one in table.items() if one.dtype.kind not in "iufb"}
    return "\ufeff" + table.assign(**texts).to_csv(index=False)


def _standing_out(summary: pd.DataFrame) -> pd.DataFrame:
    """For each figure of each cell, whether it is far from those of the other cells."""
    figures = summary.select_dtypes("number").astype(float)
    figures = figures.loc[:, figures.count() >= _FEWEST_CELLS]
    away = (figures - figures.median()).abs()
    return away > np.maximum(_DEVIATIONS * 1.4826 * away.median(), _SHARE * figures.median().abs())


def _page(
    outcomes: Sequence[Outcome], summary: pd.DataFrame, root: Path, recipe: Recipe, more: list[str]
) -> str:
    odd = _standing_out(summary)
    stand_out = [{str(name) for name in odd if odd[name].iloc[k]} for k in range(len(outcomes))]
    pairs = list(zip(outcomes, stand_out, strict=True))
    to_check = [
        f'<a href="#cell{k}">{escape(one.name)}</a>'
        for k, (one, names) in enumerate(pairs)
        if one.error or one.cell.warnings or names
    ]
    return "\n".join(
        [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            '<meta http-equiv="Content-Security-Policy"'
            " content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
            f"<title>{escape(root.name)}</title><style>{_STYLE}</style>",
            f"<h1>{escape(root.name)}</h1>",
            f"<p>{'<br>'.join(map(escape, describe_recipe(recipe)))}</p>",
            f"<p>{len(outcomes)} in all. To look at: {', '.join(to_check) or 'none'}. ",
            "A marked figure is far from those of the others.</p>",
            f"<p><small>{''.join(_link(name, name) for name in (TABLE, *more))}</small></p><main>",
            *(_card(k, one, names, root) for k, (one, names) in enumerate(pairs)),
            "</main></html>\n",
        ]
    )


def _card(number: int, outcome: Outcome, odd: set[str], root: Path) -> str:
    cell, folder = outcome.cell, outcome.name
    state = "failed" if outcome.error else "doubtful" if cell.warnings or odd else "fine"
    rows = [
        f'<tr class="{"odd" * (name in odd)}"><td>{escape(name)}</td><td>{_shown(value)}</td></tr>'
        for name, value in cell.figures.items()
    ]
    picture = ""
    if PICTURE in cell.files:
        image = f'<img alt="Its picture" src="{_thumbnail(root / folder / PICTURE)}">'
        picture = f'<a href="{_address(f"{folder}/{PICTURE}")}">{image}</a>'
    notes = [f'<p class="warning">{escape(words)}</p>' for words in cell.warnings]
    notes += [f'<p class="error">{escape(outcome.error)}</p>'] * bool(outcome.error)
    links = " ".join(_link(f"{folder}/{name}", name) for name in cell.files)
    return (
        f'<section id="cell{number}" class="{state}"><h2>{escape(folder)}</h2>'
        f"<div>{picture}<table>{''.join(rows)}</table></div>{''.join(notes)}"
        f"<small>{links}</small></section>"
    )


def _shown(value: float) -> str:
    if math.isnan(value):
        return "unknown"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _address(path: str) -> str:
    return quote(os.fsencode(path))


def _link(path: str, words: str) -> str:
    return f'<a href="{_address(path)}">{escape(words)}</a>'


def _thumbnail(path: Path) -> str:
    """Within the page, so that it can be sent on its own."""
    from PIL import Image

    with Image.open(path) as image, io.BytesIO() as data:
        image.thumbnail((_THUMBNAIL, 2 * _THUMBNAIL))
        image.convert("RGB").save(data, "JPEG", quality=85)
        return f"data:image/jpeg;base64,{base64.b64encode(data.getvalue()).decode()}"
