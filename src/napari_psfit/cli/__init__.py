"""The ``psfit`` command. Each subcommand is the `command` of the module of its name."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import click

from napari_psfit._version import __version__
from napari_psfit.errors import PsfitError, PsfitWarning

COMMANDS = (
    "localize",
    "convert",
    "drift",
    "merge",
    "render",
    "resolution",
    "calibrate",
    "ipalm",
    "demo",
    "doctor",
)
INTERRUPTED = 130  # what shells report for a process that Ctrl-C ended


def tell(line: str) -> None:
    """Print a line on standard error, above any progress bar."""
    from tqdm import tqdm

    with tqdm.external_write_mode(file=sys.stderr):
        click.echo(line, err=True)


@contextmanager
def _warnings_as_lines() -> Iterator[None]:
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, PsfitWarning):
            tell(f"Warning: {message}")
        else:
            show_others(message, category, *where, **more)

    with warnings.catch_warnings():
        warnings.simplefilter("always", PsfitWarning)  # the same words may hold for two files
        warnings.showwarning = show
        yield


class _Commands(click.Group):
    """Imports only the subcommand that is run, and turns its errors into sentences."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = import_module(f"{__name__}.{cmd_name}").command
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with _warnings_as_lines():
                return super().invoke(ctx)
        except BrokenPipeError:  # as in `psfit ... | head`, which click ends quietly
            raise
        except (PsfitError, OSError) as error:
            raise click.ClickException(str(error)) from error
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
