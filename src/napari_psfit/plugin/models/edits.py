"""A user's edits to the drawn part of a table, and how they carry over to all of it."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, eq=False)
class Edit:
    """Rows to take out and rows to put in, by index label. A changed row is in both."""

    removed: pd.Index
    rows: pd.DataFrame

    def then(self, later: Edit) -> Edit:
        """One edit that does this one and then `later`."""
        kept = self.rows.drop(index=later.removed, errors="ignore")
        rows = _joined(kept, later.rows)
        return Edit(self.removed.union(later.removed.difference(self.rows.index)), rows)

    def apply(self, table: pd.DataFrame) -> pd.DataFrame:
        """The edited table, without `attrs`. `script.edit_code` does the same."""
        return _joined(table.drop(index=self.removed), self.rows)

    def summary(self) -> dict[str, int]:
        changed = len(self.removed.intersection(self.rows.index))
        return {
            "deleted": len(self.removed) - changed,
            "changed": changed,
            "added": len(self.rows) - changed,
        }


def relabelled(now: pd.DataFrame, before: pd.DataFrame, next_label: int) -> pd.DataFrame:
    """`now`, with fresh labels on new rows: napari gives those the label of another point."""
    is_new = now.index.duplicated() | ~now.index.isin(before.index)
    labels = now.index.to_numpy(copy=True)
    labels[is_new] = range(next_label, next_label + is_new.sum())
    return now.set_axis(labels.astype("int64"))


def find_edit(before: pd.DataFrame, now: pd.DataFrame) -> Edit | None:
    """What turns `before` into `now`, or None if they hold the same."""
    if now.equals(before):
        return None
    shared = now.index.intersection(before.index)
    new = now.loc[shared]
    old = before.loc[shared].reindex(columns=now.columns)
    same = pd.Series(True, shared)
    for name in now.columns:
        same &= _equal(new[name], old[name])
    untouched = shared[same.to_numpy(bool)]
    edit = Edit(before.index.difference(untouched), now.drop(index=untouched))
    return edit if len(edit.removed) or len(edit.rows) else None


def _equal(new: pd.Series, old: pd.Series) -> pd.Series:
    if new.dtype != old.dtype:
        new, old = new.astype(object), old.astype(object)
    return (new == old).fillna(False).astype(bool) | (new.isna() & old.isna())


def _joined(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    if not len(second):
        return first
    return pd.concat([first, second]).sort_index() if len(first) else second.sort_index()
