"""Which device fits, and the offer to install what a GPU lacks."""

from __future__ import annotations

import subprocess
from collections.abc import Sequence

from qtpy.QtWidgets import QApplication

from napari_psfit.base.errors import PsfitError
from napari_psfit.compute.cuda.diagnose import Problem, diagnose, shell_line
from napari_psfit.plugin.controllers.session import Session, explain
from napari_psfit.plugin.views import dialogs
from napari_psfit.plugin.views.localize import LocalizePage

Command = tuple[str, ...]


class DeviceController:
    def __init__(self, session: Session, page: LocalizePage) -> None:
        self._session, self._page = session, page
        self._worker = session.worker(lambda error: page.device.say(explain(error), is_error=True))
        self._asked: object = None
        self._commands: tuple[Command, ...] = ()
        self._is_installed = False
        session.on_click(page.install, self._install)
        session.draft.changed.connect(self._on_settings)
        session.table_changed.connect(self._refresh)  # a card may have dropped out during a run
        self._on_settings()

    def _on_settings(self) -> None:
        values = self._session.draft.values
        if (asked := (values["device"], values["threads"])) != self._asked:
            self._asked = asked
            self._refresh()

    def _refresh(self) -> None:
        values = self._session.draft.values
        threads = int(text) if (text := values["threads"].strip()).isdecimal() else None
        self._worker.submit(lambda: _look(values["device"], threads or None), self._show)

    def _show(self, outcome: tuple[str, list[str], Problem | None]) -> None:
        in_use, cards, problem = outcome
        self._commands = () if problem is None or self._is_installed else problem.commands
        if self._is_installed:
            in_use += " Restart napari to use the GPU."
        elif problem is not None and (problem.commands or not problem.expected):
            in_use += (
                f" {problem}" if self._is_conda or not problem.commands else f" {problem.reason}."
            )
        self._page.device.say(in_use)
        self._page.device.setToolTip("" if problem is None else str(problem))
        self._page.offer_devices(["cuda", *cards] if cards else [])
        self._page.install.setText("Copy the command" if self._is_conda else "Install GPU support…")
        self._page.install.setVisible(bool(self._commands))

    @property
    def _is_conda(self) -> bool:
        """conda is often not on napari's PATH, and may replace libraries that are in use."""
        return any(command[0] == "conda" for command in self._commands)

    def _install(self) -> None:
        commands = self._commands
        lines = "\n".join(map(shell_line, commands))
        question = (
            f"This downloads several hundred MB into napari's environment:\n\n{lines}\n\nRun it?"
        )
        if self._is_conda:
            QApplication.clipboard().setText(lines)
            self._session.say("Copied. Close napari, and run it in a terminal.")
        elif dialogs.confirm(self._page, "Install GPU support", question):
            self._session.work("Installing", lambda: _run(commands), self._installed, writes=True)

    def _installed(self, _: None) -> None:
        self._is_installed = True
        self._session.say("GPU support is installed. Restart napari to use it.")
        self._refresh()


def _look(
    device: str | Sequence[str], threads: int | None
) -> tuple[str, list[str], Problem | None]:
    """A sentence on the devices in use, the names of the cards among them, and what is amiss."""
    from napari_psfit.fit.devices import open_devices

    problem = diagnose()
    try:
        with open_devices(device, threads) as devices:
            cpu = f"the CPU ({devices.threads} thread{'s' * (devices.threads > 1)})"
            names = [cpu if name == "cpu" else name for name in devices.names]
    except PsfitError as error:
        return ("This device cannot be used." if problem else str(error)), [], problem
    cards = [name.split()[0] for name in names if name.startswith("cuda")]
    return f"Fits run on {', '.join(names)}.", cards, problem


def _run(commands: tuple[Command, ...]) -> None:
    for command in commands:
        try:
            done = subprocess.run(
                command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
            )
            lines = (done.stderr or done.stdout).strip().splitlines()
            failure = (
                "".join(lines[-1:]) or f"exit code {done.returncode}" if done.returncode else ""
            )
        except OSError as error:
            failure = str(error)
        if failure:
            raise PsfitError(
                f"The install failed ({failure}): try `{shell_line(command)}` in a terminal."
            )
