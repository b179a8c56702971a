"""The command of each operation, made from its declaration; and ``psfit convert``."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click

from napari_psfit.analysis.filtering import parse_limits
from napari_psfit.analysis.operation import Extra, Operation, Option
from napari_psfit.analysis.plots import save_result
from napari_psfit.base.errors import PsfitError
from napari_psfit.cli import tell
from napari_psfit.cli.batches import run_batch
from napari_psfit.cli.options import flags
from napari_psfit.cli.table_options import (
    PATH,
    TABLE_FORMATS,
    TABLE_OUTPUT,
    check_export,
    reading_flags,
)
from napari_psfit.io.atomic import as_path
from napari_psfit.io.formats import listed
from napari_psfit.pipeline.batch import Batch
from napari_psfit.pipeline.outputs import check_one_file, in_folder, names_a_file
from napari_psfit.pipeline.steps import Step, operation_of
from napari_psfit.pipeline.table_files import TableTask

_CONVERT = """Convert tables of localizations for ThunderSTORM or Picasso, or to Parquet.

A TABLE may come from either of them, or from any other program whose files PSFIT opens."""
_MIN_NEIGHBOURS = click.option(  # short for a filter after `psfit clusters`
    "--min-neighbours",
    type=click.IntRange(min=0),
    help="Leave out the rows that have fewer neighbours within the radius.",
)


def command_of(name: str) -> click.Command:
    if name == "convert":
        run = _table_flags((), gives_table=True)(lambda **values: _run([], {}, **values))
        return click.command(name, help=_CONVERT, no_args_is_help=True)(run)
    declared = operation_of(name)
    extras = [extra for extra in declared.extras if extra.flag]

    def command(min_neighbours: int | None = None, **values: Any) -> None:
        options = _options(declared, {one: values.pop(one) for one in declared.options})
        steps = [Step(declared.name, options)]
        if min_neighbours is not None:
            options["neighbours"] = True
            steps.append(Step("filter", {"neighbours": (min_neighbours, None)}))
        _run(steps, {extra: values.pop(f"save_{extra.name}") for extra in extras}, **values)

    decorate: Any = flags(
        _table_flags(declared.saves, gives_table=not declared.is_report({})),
        *map(flag_of_option, declared.options.values()),
        *[_MIN_NEIGHBOURS] * (name == "clusters"),
        *map(_flag_of_extra, extras),
    )
    return click.command(name, help=declared.help, no_args_is_help=True)(decorate(command))


def _table_flags(saves: Sequence[str], *, gives_table: bool) -> Any:
    what = TABLE_OUTPUT if gives_table else f"The file to write: {listed(saves)}."
    formats = TABLE_FORMATS if gives_table else [suffix[1:] for suffix in saves]
    return flags(
        click.argument("tables", type=PATH, nargs=-1, required=True, metavar="TABLE..."),
        click.option(
            "-o",
            "--output",
            required=gives_table or ".tif" in saves,
            metavar="OUT",
            help=f"{what} Or a folder, in which finished outputs are skipped.",
        ),
        click.option(
            "--format", "extension", type=click.Choice(formats), help="Of the files in a folder."
        ),
        reading_flags,
    )


def flag_of_option(option: Option, **more: Any) -> Any:
    name, words = option.name.replace("_", "-"), option.help
    reading: dict[str, Any] = {"multiple": option.repeats, "metavar": option.metavar}
    if option.kind is bool:
        name += f"/--no-{name}" * bool(option.default)
        reading |= {"is_flag": True, "default": None}
    elif option.takes_file or option.takes_table:
        reading |= {"type": PATH, "metavar": "TABLE" if option.takes_table else "FILE"}
    elif option.choices:
        reading["type"] = click.Choice(option.choices)
    elif option.kind in (int, float):
        reading |= {"type": option.kind, "nargs": option.count}
    if not (option.is_required or option.default is False or option.takes_table):
        words += f"  [default: {option.blank if option.default is None else option.default}]"
    return click.option(f"--{name}", option.name, help=words, **reading, **more)


def _flag_of_extra(extra: Extra) -> Any:
    words = f"{extra.help} Also write that, as {listed(extra.suffixes)}. May be repeated."
    return click.option(extra.flag, f"save_{extra.name}", type=PATH, multiple=True, help=words)


def _options(declared: Operation, values: dict[str, Any]) -> dict[str, Any]:
    """The function's keywords, from the flags that were given."""
    given = {name: value for name, value in values.items() if value is not None and value != ()}
    options: dict[str, Any] = {}
    for option in declared.options.values():
        alike = [one for one in declared.options.values() if one.fills == option.fills]
        if option.is_required and sum(one.name in given for one in alike) != 1:
            names = [f"--{one.name} {_flag_value(one)}".replace("_", "-") for one in alike]
            raise click.UsageError(f"Give {'either ' * (len(names) > 1)}{' or '.join(names)}.")
        if (value := given.get(option.name)) is None:
            continue
        if option.kind is dict:
            options |= map(parse_limits, value)
            if len(options) < len(value):
                raise click.UsageError("Give each column once, with both limits: photons=50:900.")
        elif isinstance(value, Path):
            path = str(as_path(value).absolute())
            options[option.fills] = {"table": path} if option.takes_table else path
        else:
            options[option.fills] = value
    return options


def _flag_value(option: Option) -> str:
    return option.metavar or ("TABLE" if option.takes_table else "FILE" * option.takes_file)


def _run(
    steps: list[Step],
    extras: dict[Extra, tuple[Path, ...]],
    tables: Sequence[Path],
    output: str | None,
    extension: str | None,
    overwrite: bool,
    **reading: Any,
) -> None:
    task = TableTask(steps, reading, extension)
    tables = list(dict.fromkeys(as_path(table).absolute() for table in tables))
    if names_a_file(output) if output is not None else len(tables) == 1:
        _run_one(task, extras, tables, output, overwrite)
        return
    for extra, paths in extras.items():
        if paths:
            raise PsfitError(f"{extra.flag} is for one table: leave it out, or give -o a file.")
    batch = Batch(say=click.echo, tell=tell, overwrite=overwrite)
    if output is None:
        run_batch(batch, lambda table, _: batch.apply(task, table, None), tables, tables)
        return
    outputs = in_folder(tables, output, [task.ending(table) for table in tables])
    if both := {table.resolve() for table in tables} & {one.resolve() for one in outputs}:
        raise PsfitError(
            f"{str(min(both))!r} is both an input and an output: leave it out, or give -o "
            "another folder."
        )
    run_batch(batch, partial(batch.apply, task), tables, outputs)


def _run_one(
    task: TableTask,
    extras: dict[Extra, tuple[Path, ...]],
    tables: Sequence[Path],
    output: str | None,
    overwrite: bool,
) -> None:
    given = [value for step in task.steps for value in step.options.values()]
    in_use = [*tables, *(Path(v["table"]) for v in given if isinstance(v, dict) and "table" in v)]
    target = None if output is None else as_path(output)
    if output is not None and target is not None:
        is_composite = any(step.operation.together for step in task.steps)
        check_one_file(1 if is_composite else len(tables), "tables", output, task.extension)
        if task.report_suffixes:
            check_export(target, task.report_suffixes, "The result", overwrite, tables=in_use)
        in_use.append(target)
    for extra, paths in extras.items():
        for path in paths:
            check_export(path, extra.suffixes, f"The {extra.name}", overwrite, tables=in_use)
    made, words = task.make(tables, target, overwrite)
    if not task.steps:
        click.echo(f"Wrote {words.rstrip('.')} to {output}")
    else:
        click.echo(words if output is None else f"{words} Wrote {output}")
    for extra, paths in extras.items():
        for path in paths:
            save_result(extra.make(made), path)
