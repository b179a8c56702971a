"""`run_recipe`: one recipe for many cells, with a summary of them all."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from napari_psfit.analysis.operation import DRAWN, plain
from napari_psfit.base.errors import Keyword, PsfitError, check_choice, warn, worded
from napari_psfit.io.atomic import as_path, atomic_path
from napari_psfit.io.tables import EXTENSIONS
from napari_psfit.pipeline.batch import Batch, tracked_chunks
from napari_psfit.pipeline.cell import Analysis, Cell, file_name
from napari_psfit.pipeline.outputs import describe_run, in_folder, in_the_way
from napari_psfit.pipeline.recipe import Recipe, load_recipe
from napari_psfit.pipeline.samples import Chunks, Files, Sample, samples_of
from napari_psfit.pipeline.steps import SPLIT
from napari_psfit.pipeline.summary import PAGE, TABLE, Outcome, summary_of, write_summary
from napari_psfit.pipeline.table_files import content_of, stamp_of
from napari_psfit.progress import taking_notes

FORMAT, VERSION = "psfit-results", 1
_RECIPE, _RECORD = "recipe.yaml", ".psfit.json"


def run_recipe(
    recipe: str | os.PathLike[str],
    inputs: Any,
    *,
    output: str | os.PathLike[str],
    regions: str | os.PathLike[str] | None = None,
    channels: Sequence[str] | None = None,
    calibration: str | os.PathLike[str] | None = None,
    format: str = "hdf5",
    overwrite: bool = False,
) -> pd.DataFrame:
    """Do to many movies or tables what was done to one.

    An input that fails does not stop the others, and those that are finished are skipped when the
    same recipe is run again.

    Parameters
    ----------
    recipe
        A recipe's file, or any table that this package wrote, whose history is then the recipe.
        What holds for one cell only, such as an edit by hand, is left out with a warning.
    inputs
        The paths of movies or of tables. A tuple of paths is the channels of one sample.
    output
        A folder. It gets a folder for each input, ``summary.csv``, ``index.html``, and the tables
        of regions, clusters and other groups, joined.
    regions
        The folder that has ``NAME_regions.json`` for each input, where the recipe has regions that
        were drawn by hand. By default they are looked for beside the inputs.
    channels
        The words that tell one sample's files apart, such as ``["green", "red"]``, in place of the
        recipe's.
    calibration
        The file by which the channels are fitted together, in place of the recipe's.
    format : {"hdf5", "csv", "parquet"}
        Of the final tables.
    overwrite
        Replace results that are there. Movies are localized again only if their settings differ.

    Returns
    -------
    pandas.DataFrame
        The summary, with a row for each sample: ``input``, ``localizations``, its other figures,
        ``warnings``, and the ``error`` of one that failed.

    Examples
    --------
    >>> summary = run_recipe("pores.yaml", sorted(Path("day1").glob("*.tif")), output="results")
    """
    batch = RecipeBatch(
        say=lambda _: None,
        tell=lambda _: None,
        recipe=amended(load_recipe(recipe), channels, calibration),
        regions=regions,
        extension=format,
        overwrite=overwrite,
    )
    for words in batch.recipe.left_out:
        warn(f"The recipe leaves out {words}.")
    summary = batch.run(inputs, output)
    if batch.failed:
        first = summary[summary["error"] != ""].iloc[0]
        warn(f"{len(batch.failed)} of the inputs failed. {first['input']}: {first['error']}")
    return summary


def amended(
    recipe: Recipe, channels: Sequence[str] | None, calibration: str | os.PathLike[str] | None
) -> Recipe:
    if isinstance(channels, str) or len(set(channels or ())) < len(channels or ()):
        raise PsfitError(worded("{} must be a list of different words.", Keyword("channels")))
    if calibration is not None:
        recipe = replace(recipe, calibration=str(as_path(calibration).absolute()))
    return replace(recipe, channels=tuple(channels or recipe.channels))


@dataclass(kw_only=True)
class RecipeBatch(Batch):
    recipe: Recipe
    regions: str | os.PathLike[str] | None = None
    extension: str = "hdf5"
    chunks: Chunks = tracked_chunks
    noun: str = "sample"
    _outcomes: dict[Path, Outcome] = field(default_factory=dict)

    def run(self, inputs: Any, output: str | os.PathLike[str]) -> pd.DataFrame:
        """The summary is written also if the batch is stopped, of the samples that are done."""
        check_choice("format", self.extension, [suffix[1:] for suffix in EXTENSIONS])
        if self.regions is not None and not as_path(self.regions).is_dir():
            raise PsfitError(f"There is no folder {str(self.regions)!r} of regions: check it.")
        samples, root = samples_of(inputs, self.recipe.channels), as_path(output).absolute()
        stamp, firsts = self._stamp(), [files[0] for files in samples]
        folders = in_folder(firsts, str(root), [""] * len(samples))
        self._claim(root, stamp)
        for words in self.recipe.left_out:
            self.tell(f"Warning: The recipe leaves out {words}.")
        files = dict(zip(folders, samples, strict=True))
        try:
            self.each(
                lambda _, folder: self._process(files[folder], folder, stamp), firsts, folders
            )
        finally:
            write_summary(list(self._outcomes.values()), root, self.recipe)
        return summary_of(list(self._outcomes.values()))

    def _stamp(self) -> str:
        """Of all that the results depend on but the inputs, wherever its files lie."""
        recipe = self.recipe
        steps = [
            [SPLIT] if s.name == SPLIT else [s.operation.step, stamp_of(s), s.only_channel, s.where]
            for s in recipe.steps
        ]
        run: list[Any] = [recipe.index, recipe.pixel_size_nm, *map(describe_run, recipe.settings)]
        run.append(recipe.calibration and content_of(Path(recipe.calibration)))
        text = json.dumps(plain([steps, run, recipe.channels, self.extension]), sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def _claim(self, root: Path, stamp: str) -> None:
        """Refuse a folder with the results of another recipe, or with files of the same names."""
        before = _read_record(root).get("recipe")
        if before != stamp and not self.overwrite:
            if before is not None:
                raise in_the_way(root, "holds the results of another recipe")
            for path in (root / TABLE, root / PAGE):
                if path.exists():
                    raise in_the_way(path, "is not of a recipe")
        is_free = before is not None or self.overwrite or not (root / _RECIPE).exists()
        if before != stamp and is_free and not _is_saved(self.recipe, root / _RECIPE):
            self.recipe.save(root / _RECIPE)
        _write_record(root, recipe=stamp)

    def _process(self, files: Files, folder: Path, stamp: str) -> bool:
        try:
            cell, is_new = self._cell_of(files, folder, stamp)
        except Exception as error:
            self._outcomes[folder] = Outcome(folder.name, files, Cell(), str(error) or repr(error))
            raise
        self._outcomes[folder] = Outcome(folder.name, files, cell)
        if not is_new:
            return self._skip(files[0], f"{folder} is finished")
        self.say(f"{files[0].name}: {cell.figures['localizations']:,.0f} rows")
        return True

    def _cell_of(self, files: Files, folder: Path, stamp: str) -> tuple[Cell, bool]:
        sample, drawn, before = Sample(files, self.recipe), self._drawn(files), _read_record(folder)
        regions = [content_of(one) if isinstance(one, Path) else None for one in drawn]
        now = {"recipe": stamp, "inputs": sample.stamp(), "regions": regions}
        old = Cell(**before.get("cell", {}))
        if not self.overwrite:
            if before.get("inputs", now["inputs"]) != now["inputs"]:
                raise in_the_way(folder, "was made from another input")
            if not before and folder.exists() and any(folder.iterdir()):
                raise in_the_way(folder, "is not of a recipe")
            is_whole = bool(old.files) and all((folder / name).is_file() for name in old.files)
            if is_whole and all(before.get(key) == value for key, value in now.items()):
                return old, False
        folder.mkdir(exist_ok=True)
        _write_record(folder, inputs=now["inputs"], cell={"files": old.files})
        kept = [folder / file_name("locs", name, ".hdf5") for name in sample.names]
        with taking_notes() as notes:
            tables = dict(zip(sample.names, sample.tables(kept, self.chunks, notes), strict=True))
            cell = Analysis(tables, folder).run(self.recipe.steps, drawn, f".{self.extension}")
        for note in dict.fromkeys(notes):
            cell.warnings.append(str(note))
            self.tell(worded("Warning: {}: {}", files[0].name, note))
        for name in {Path(name).name for name in old.files} - set(cell.files):
            (folder / name).unlink(missing_ok=True)  # of steps that the recipe no longer has
        _write_record(folder, **now, cell=asdict(cell))
        return cell, True

    def _drawn(self, files: Files) -> list[Path | str]:
        """For each step with regions by hand: this sample's file, or the name that it needs."""
        count = sum(DRAWN in step.options.values() for step in self.recipe.steps)
        stems = [path.stem.removesuffix(".ome") for path in files]
        stems += [stem.removesuffix("_locs") for stem in stems]
        folder = files[0].parent if self.regions is None else as_path(self.regions)
        found: list[Path | str] = []
        for ending in ["_regions", *(f"_regions{k}" for k in range(2, count + 1))][:count]:
            paths = [
                folder / (stem + ending + kind) for stem in stems for kind in (".json", ".yaml")
            ]
            found.append(next(filter(Path.is_file, paths), paths[0].name))
        return found


def _is_saved(recipe: Recipe, path: Path) -> bool:
    """Whether the file says the same, so that it keeps the comments of whoever wrote it."""
    with suppress(PsfitError):
        return load_recipe(path).document(path) == recipe.document(path)
    return False


def _read_record(folder: Path) -> Mapping[str, Any]:
    try:
        record = dict(json.loads((folder / _RECORD).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
    if record.get("version") != VERSION:
        raise PsfitError(f"{str(folder)!r} is from another napari-psfit: choose another folder.")
    return record


def _write_record(folder: Path, **values: Any) -> None:
    with atomic_path(folder / _RECORD) as draft:
        draft.write_text(json.dumps({"format": FORMAT, "version": VERSION, **values}), "utf-8")
