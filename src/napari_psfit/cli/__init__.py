"""The ``psfit`` command. A subcommand is an operation, or the module of its name."""

from __future__ import annotations

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import click

from napari_psfit._version import __version__
from napari_psfit.base.errors import Keyword, PsfitError, PsfitWarning, reworded, worded
from napari_psfit.pipeline.steps import OPERATIONS
from napari_psfit.progress.waiting import showing_compilation

COMMANDS = (
    "localize",
    "assess",
    "run",
    "convert",
    *OPERATIONS,
    "dark",
    "calibrate",
    "localize-channels",
    "ipalm",
    "demo",
    "doctor",
)
SHOWS_PROGRESS = "psfit.shows_progress"  # in `ctx.meta`; by default, on a screen but not in a log
_FLAGS = "psfit.flags"  # in `ctx.meta`: those of the command that runs
INTERRUPTED = 130  # what shells report for a process that Ctrl-C ended
# What other programs call the camera's values. A gain has too many meanings to be an alias.
_GAIN = "give --photons-per-adu, the photons a count: for an EMCCD, sensitivity over EM gain"
_OTHER_NAMES = {
    **dict.fromkeys(("--gain", "--em-gain", "--sensitivity"), _GAIN),
    "--baseline": "give --offset, the counts in the dark",
}


def _as_flag(keyword: Keyword) -> str:
    """``model='round'`` is ``--model round``. A name that the command has no flag for stays."""
    context, flag = click.get_current_context(silent=True), keyword.name.replace("_", "-")
    if keyword.value is None:
        flags = context.meta.get(_FLAGS, ()) if context else ()
        return f"--{flag}" if f"--{flag}" in flags else keyword.name
    if isinstance(keyword.value, bool):
        return f"--{flag}" if keyword.value else f"--no-{flag}"
    return f"--{flag} {keyword.value}"


def tell(line: str) -> None:
    """Print a line on standard error, above any progress bar."""
    from tqdm import tqdm

    with tqdm.external_write_mode(file=sys.stderr):
        click.echo(reworded(line, _as_flag), err=True)


@contextmanager
def _warnings_as_lines() -> Iterator[None]:
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, PsfitWarning):
            tell(worded("Warning: {}", message))
        else:
            show_others(message, category, *where, **more)

    with warnings.catch_warnings():
        warnings.simplefilter("always", PsfitWarning)  # the same words may hold for two files
        warnings.showwarning = show
        yield


class _Commands(click.Group):
    """Imports only the subcommand that is run, and turns its errors into sentences."""

    def main(self, *arguments: Any, **options: Any) -> Any:
        # Redirected on Windows, output is in a code page that lacks most letters of most names.
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                holds_all = stream.encoding == "utf-8" and stream.errors == "surrogateescape"
                stream.reconfigure(errors=stream.errors if holds_all else "backslashreplace")
        return super().main(*arguments, **options)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        if cmd_name in ("convert", *OPERATIONS):
            from napari_psfit.cli.operations import command_of

            return command_of(cmd_name)
        command: click.Command = import_module(f"{__name__}.{cmd_name.replace('-', '_')}").command
        return command

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        for one in [command, *getattr(command, "commands", {}).values()] if command else []:
            ctx.meta.setdefault(_FLAGS, set()).update(*(flag.opts for flag in one.params))
        return name, command, rest

    def invoke(self, ctx: click.Context) -> Any:
        notice = showing_compilation(lambda on_screen: ctx.meta.get(SHOWS_PROGRESS, on_screen))
        try:
            with _warnings_as_lines(), notice:
                return super().invoke(ctx)
        except BrokenPipeError:  # as in `psfit ... | head`, which click ends quietly
            raise
        except (PsfitError, OSError) as error:
            raise click.ClickException(reworded(error, _as_flag)) from error
        except click.NoSuchOption as error:
            cure = _OTHER_NAMES.get(error.option_name)
            if cure and error.ctx and any(p.name == "offset" for p in error.ctx.command.params):
                message = f"There is no {error.option_name}: {cure}."
                raise click.UsageError(message, error.ctx) from None
            raise
        except MemoryError as error:
            raise click.ClickException(
                "Out of memory: close other programs, or work on a part of the data."
            ) from error
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(INTERRUPTED)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="psfit")
def main() -> None:
    """Single-molecule localization by particle swarm fitting."""
