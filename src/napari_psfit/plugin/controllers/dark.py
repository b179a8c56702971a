"""Offset and variance maps from a dark movie, for the chosen movie's camera."""

from __future__ import annotations

from pathlib import Path

from napari_psfit.base.errors import PsfitError
from napari_psfit.camera.dark import Dark, measure_dark
from napari_psfit.io.dark_maps import map_paths, write_maps
from napari_psfit.io.formats import MOVIE_READERS, suffixes_of
from napari_psfit.io.movies import Movie, axes_to_pick, open_stack
from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.views import dialogs
from napari_psfit.plugin.views.form import Task

_MOVIES = f"Movies ({' '.join(f'*{suffix}' for suffix in suffixes_of(MOVIE_READERS))})"


class DarkController:
    def __init__(self, session: Session, panel: Task) -> None:
        self._session, self._panel = session, panel
        session.on_click(panel.start, self._make)

    def _make(self) -> None:
        session, source = self._session, self._session.source()
        file = dialogs.ask_open(self._panel, "Choose a dark movie", _MOVIES)
        name = None if file is None else self._ask_name(file)
        if file is None or name is None:
            return

        def work() -> Dark:
            stack = open_stack(file)
            if stack.shape[-2:] != source.stack.shape[-2:]:
                raise PsfitError(
                    f"The dark frames have the shape {stack.shape[-2:]}, and those of "
                    f"{source.layer.name!r} {source.stack.shape[-2:]}: record the same region."
                )
            map_paths(name, movie=stack.files)
            index = {axis: at for axis, at in source.index.items() if axis in axes_to_pick(stack)}
            dark = measure_dark(Movie(stack, index))
            write_maps(dark.camera, paths)
            return dark

        def done(dark: Dark) -> None:
            if session.movie is source.layer:  # or they would go to another movie's camera
                filled = {field: str(path) for field, path in paths.items()}
                session.draft.update({**filled, "read_noise": ""})
            self._panel.note.say(" ".join(dark.doubts), is_error=True)
            session.say(f"{dark}. Saved {paths['offset']} and {paths['variance']}.")

        paths = map_paths(name)
        session.work("Measuring the dark movie", work, done, writes=True)

    def _ask_name(self, movie: Path) -> Path | None:
        """The dialog asks before it replaces the file that is named, but the maps are two."""
        start = movie.with_name(f"{movie.name.partition('.')[0]}_offset.tif")
        name = dialogs.ask_save(self._panel, "Save the maps", start, {".tif": "Camera maps"})
        if name is None:
            return None
        others = [p.name for p in map_paths(name).values() if p.exists() and p != name.absolute()]
        question = f"Replace {' and '.join(others)}?"
        return name if not others or dialogs.confirm(self._panel, "Camera maps", question) else None
