"""Saving and opening the whole state of the work, and keeping it if PSFIT is closed unsaved."""

from __future__ import annotations

import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from napari_psfit.analysis.operation import plain
from napari_psfit.analysis.region import AREAS, Region
from napari_psfit.base.errors import PsfitError
from napari_psfit.io.atomic import check_writable
from napari_psfit.io.movies.arrays import GIVEN_SCALE
from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.layers.adding import add_scatter
from napari_psfit.plugin.layers.placement import movies_in, path_of
from napari_psfit.plugin.layers.scatter import Scatter
from napari_psfit.plugin.layers.shapes import SEARCH, add_regions, new_shapes, shapes_in, shapes_on
from napari_psfit.plugin.models import memory
from napari_psfit.plugin.models.markers import Drawn, Style, choose, default_style
from napari_psfit.plugin.models.result import Result
from napari_psfit.plugin.models.work_file import SUFFIX, load_work, save_work
from napari_psfit.plugin.readers import read_movies
from napari_psfit.plugin.views import dialogs
from napari_psfit.plugin.views.recipe import RecipePage

_UNSAVED = f"unsaved{SUFFIX}"
_SHAPES = (*AREAS, "line", "path")
_LOOKS = ("scale", "translate", "contrast_limits", "gamma", "visible")  # of a movie's layer


class WorkController:
    def __init__(self, session: Session, page: RecipePage) -> None:
        self._session, self._page = session, page
        self._saved: list[Any] = []
        page.save_work.clicked.connect(session.with_table(lambda _: self._save()))
        session.on_click(page.open_work, self._ask_to_open)
        session.on_click(page.restore, lambda: self.open(memory.folder() / _UNSAVED))
        page.restore.setVisible((memory.folder() / _UNSAVED).is_file())

    def keep_unsaved(self) -> None:
        """As the dock or napari closes. What was kept before goes one place down."""
        results = self._results()
        has_work = any(r.version.job or r.version.action or r.filters for r in results)
        if has_work and self._state() != self._saved:
            path = memory.folder() / _UNSAVED
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                if path.exists():
                    path.replace(path.with_stem("unsaved-before"))
                save_work(path, [one.version for one in results], self._scene())
                self._saved = self._state()
            except Exception:  # which must not keep napari from closing
                logging.getLogger("napari_psfit").exception("The unsaved work could not be kept.")

    def open(self, path: Path) -> None:
        def read() -> tuple[dict[str, Any], list[Drawn], list[Any]]:
            versions, scene = load_work(path)
            tables, movies = [], list[Any]()
            for version, table in zip(versions, scene["tables"], strict=True):
                filters = {name: (low, high) for name, (low, high) in table["filters"].items()}
                tables.append(choose(Result(version, filters), table["style"]["cap"]))
            for movie in scene["movies"]:
                try:
                    movies.append(read_movies(movie["path"])[0] if movie["path"] else None)
                except PsfitError:
                    movies.append(None)
            return scene, tables, movies

        self._session.work("Opening", read, lambda found: self._restore(*found))

    def _ask_to_open(self) -> None:
        if path := dialogs.ask_open(self._page, "Open work", f"PSFIT's work (*{SUFFIX})"):
            self.open(path)

    def _save(self) -> None:
        session = self._session
        if chosen := dialogs.ask_save(
            self._page, "Save work", session.suggest_file(), {SUFFIX: "Work"}
        ):
            path, scene, state = check_writable(chosen).absolute(), self._scene(), self._state()
            versions = [one.version for one in self._results()]

            def done(_: None) -> None:
                self._saved = state
                unsaved = [one["name"] for one in scene["movies"] if not one["path"]]
                words = "".join(f" The movie “{name}” is in no file." for name in unsaved)
                session.say(f"Saved the work to {path}.{words}")

            session.work("Saving", lambda: save_work(path, versions, scene), done, writes=True)

    def _results(self) -> list[Result]:
        tables = [one.current() for one in reversed(self._session.scatters())]
        return tables + [run.result for run in self._session.runs.earlier]

    def _state(self) -> list[Any]:
        shapes = [
            np.concatenate([[0], *map(np.ravel, one.data)]).tolist()
            for one in shapes_in(self._session.viewer)
        ]
        return [
            *((r.version, dict(r.filters), len(r.version.reports)) for r in self._results()),
            shapes,
        ]

    def _scene(self) -> dict[str, Any]:
        session, viewer = self._session, self._session.viewer
        tables, movies = session.scatters()[::-1], movies_in(viewer)[::-1]
        chosen, camera = session.scatter or next(iter(tables[-1:]), None), viewer.scene.camera

        def movie_of(layer: Any) -> dict[str, Any]:
            look = {name: plain(getattr(layer, name)) for name in _LOOKS}
            look |= {
                "units": list(map(str, layer.units)),
                "affine": plain(layer.affine.affine_matrix),
            }
            values = plain(session.draft.values_of(layer))
            return {
                "name": layer.name,
                "path": path_of(layer),
                "look": look,
                "settings": values,
                "given": layer.metadata.get(GIVEN_SCALE),
            }

        def table_of(name: str, result: Result, image: Any, one: Scatter | None) -> dict[str, Any]:
            return {
                "name": name,
                "filters": {key: list(map(float, ends)) for key, ends in result.filters.items()},
                "style": asdict(one.style if one else default_style(result)),
                "movie": movies.index(image) if image in movies else None,
                "points": bool(one and one.layer.visible),
                "picture": bool(one and one.looks.has_picture),
                "family": [tables.index(other) for other in one.family if other in tables]
                if one
                else [],
            }

        def shapes_of(layer: Any, table: Scatter) -> dict[str, Any]:
            shapes, search = shapes_on(table, layer, _SHAPES).values(), layer.metadata.get(SEARCH)
            return {
                "name": layer.name,
                "shapes": plain([*shapes]),
                "search": search,
                "visible": layer.visible,
            }

        return {
            "movies": [movie_of(layer) for layer in movies],
            "movie": movies.index(session.movie) if session.movie in movies else None,
            "tables": [table_of(one.layer.name, one.current(), one.image, one) for one in tables]
            + [
                table_of(run.name, run.result, run.origin.image, None)
                for run in session.runs.earlier
            ],
            "table": tables.index(chosen) if chosen else 0,
            "shapes": [shapes_of(layer, chosen) for layer in shapes_in(viewer)[::-1]]
            if chosen
            else [],
            "camera": {name: plain(getattr(camera, name)) for name in ("center", "zoom", "angles")},
            "dims": {"ndisplay": viewer.dims.ndisplay, "point": plain(viewer.dims.point)},
        }

    def _restore(self, scene: dict[str, Any], drawn: list[Drawn], movies: list[Any]) -> None:
        session, viewer = self._session, self._session.viewer
        session.hide_tables()
        layers = [
            self._add_movie(one, data) for one, data in zip(scene["movies"], movies, strict=True)
        ]
        tables = []
        for table, rows in zip(scene["tables"], drawn, strict=True):
            image = None if table["movie"] is None else layers[table["movie"]]
            one = add_scatter(
                viewer, rows, Style(**table["style"]), image, table["name"], visible=False
            )
            one.looks.add_picture(table["picture"])
            one.layer.visible = table["points"]
            tables.append(one)
        for one, table in zip(tables, scene["tables"], strict=True):
            one.family = [tables[number] for number in table["family"]] or [one]
        chosen = tables[scene["table"]]
        for shapes in scene["shapes"]:
            layer = new_shapes(chosen)
            add_regions(chosen, layer, [Region(np.array(v), kind) for v, kind in shapes["shapes"]])
            layer.name, layer.visible = shapes["name"], shapes["visible"]
            layer.metadata[SEARCH] = shapes["search"]
        if scene["movie"] is not None and layers[scene["movie"]] is not None:
            session.choose_movie(layers[scene["movie"]])
        session.layers_changed.emit()
        session.choose_table(chosen)
        if scene["dims"]["ndisplay"] == 3:
            chosen.depth.turn(True)
        if len(point := scene["dims"]["point"]) == viewer.dims.ndim:
            viewer.dims.point = point
        if all(layer is not None for layer in layers):  # or the world may have other units
            viewer.scene.camera.update(scene["camera"])
        else:
            viewer.reset_view()
        self._saved = self._state()
        lost = [
            one["name"] for one, layer in zip(scene["movies"], layers, strict=True) if layer is None
        ]
        session.say("Opened the work." + "".join(f" The movie “{n}” was not found." for n in lost))

    def _add_movie(self, movie: dict[str, Any], found: Any) -> Any:
        session = self._session
        if found is None:
            return None
        layer = next(
            (one for one in movies_in(session.viewer) if path_of(one) == movie["path"]), None
        )
        if layer is None:
            data, keywords, _ = found
            look = movie["look"] if len(movie["look"]["scale"]) == data.ndim else {}
            look = look | {"affine": np.array(look["affine"])} if look else {}
            layer = session.viewer.add_image(data, **keywords | look | {"name": movie["name"]})
            layer.metadata.update({GIVEN_SCALE: movie["given"]} if movie.get("given") else {})
        session.choose_movie(layer)
        known = session.draft.values
        session.draft.update(
            {
                k: tuple(v) if isinstance(v, list) else v
                for k, v in movie["settings"].items()
                if k in known
            }
        )
        return layer
