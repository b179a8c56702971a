"""Runs over several channels: each on its own and then aligned, or all fitted together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

import napari_psfit as psfit
from napari_psfit.base.errors import PsfitError
from napari_psfit.calibration.channel_psf import ChannelPsfCalibration
from napari_psfit.calibration.read import as_channel_calibration, read_calibration
from napari_psfit.camera import Camera
from napari_psfit.pipeline.recipe import Recipe
from napari_psfit.pipeline.steps import Step
from napari_psfit.plugin.models import script
from napari_psfit.plugin.models.acting import applied
from napari_psfit.plugin.models.draft import Draft, changed_keywords
from napari_psfit.plugin.models.result import Action, Version
from napari_psfit.plugin.models.run import Origin, Run, Source, Surveys
from napari_psfit.progress import Progress, watching
from napari_psfit.settings import Settings


def channels_in(source: Source) -> list[Source]:
    """`source` at each place along its axis of channels, or else alone."""
    if "channel" not in source.index:
        return [source]
    count = source.stack.shape[source.stack.axes.index("channel")]
    return [replace(source, index=source.index | {"channel": k}) for k in range(count)]


def each_alone(sources: Sequence[Source], draft: Draft, calibration: str) -> list[Run]:
    """A run for each channel. With a `calibration`, all end up in the first one's pixels."""
    if calibration and _is_split(calibration, len(sources)):
        return [ChannelRun(sources[0], draft.settings(), None, None, calibration)]
    if len(sources) < 2:
        raise PsfitError("There is only one channel: choose the others' movies under Channels.")
    first = ChannelRun(sources[0], draft.settings_of(sources[0].layer), None, 0, "")
    others = [
        ChannelRun(source, draft.settings_of(source.layer), first, k, calibration)
        for k, source in enumerate(sources[1:], 1)
    ]
    return [first, *others]


def _is_split(path: str, movies: int) -> bool:
    """Whether one movie holds all the channels of the calibration at `path`, which must suit."""
    found = read_calibration(path)
    if isinstance(found, ChannelPsfCalibration):
        raise PsfitError("These are several cameras' PSFs: tick “Fit together”, under Channels.")
    channels = as_channel_calibration(found).channels
    is_split = movies == 1 and channels[0].crop is not None
    if not is_split and movies != len(channels):
        raise PsfitError(
            f"The calibration is of {len(channels)} channels, not {movies}: choose a movie for "
            "each under Channels, or clear the calibration there."
        )
    return is_split


class ChannelRun(Run):
    """One of several channels, or with no `channel` both halves of a split camera."""

    def __init__(
        self,
        source: Source,
        settings: Settings,
        first: Run | None,
        channel: int | None,
        calibration: str,
    ) -> None:
        super().__init__(source, settings)
        self.channel, self._first, self._calibration = channel, first or self, calibration
        if channel != 0:
            self.remark = (
                f", aligned by {Path(calibration).name}" if calibration else ", not aligned"
            )

    @property
    def origin(self) -> Origin:
        return replace(super().origin, onto=self._first.source.layer if self._calibration else None)

    def field(self) -> pd.DataFrame:
        return self._aligned(pd.DataFrame({"y": [], "x": []}))

    def positions(self) -> pd.DataFrame:
        return self._aligned(super().positions())

    def version(self, chunks: list[Any]) -> Version:
        version = super().version(chunks)
        if not self._calibration:
            return version
        return applied(Action(Step("align", self._alignment())), [version])[0][0]

    def _alignment(self) -> dict[str, Any]:
        first = None if self._first is self else self._first.job
        return {
            "reference": str(Path(self._calibration).absolute()),
            "channel": self.channel,
            "pixel_size_nm": first and first.survey.camera.pixel_size_nm,
        }

    def _aligned(self, rows: pd.DataFrame) -> pd.DataFrame:
        rows.attrs = super().field().attrs
        if not self._calibration:
            return rows
        with watching(Progress(notes=[])):  # its warnings come once, with the finished table
            return psfit.align(rows, **self._alignment())


class JointRun(Run):
    """`localize_channels`, on `sources` that each have their `cameras` entry."""

    function = "localize_channels"

    def __init__(
        self,
        sources: Sequence[Source],
        settings: Settings,
        cameras: Sequence[Camera],
        calibration: str,
    ) -> None:
        if not calibration:
            raise PsfitError(
                "Fitting together needs a calibration: make one from beads on the Refine tab, or "
                "choose its file."
            )
        self._has_many_layers = any(one.layer is not sources[0].layer for one in sources)
        if self._has_many_layers and any(one.index != sources[0].index for one in sources):
            raise PsfitError(
                "Fitting together takes one layer with an axis of channels, or a layer for each "
                "channel with the same axes: choose other movies."
            )
        self._is_alike = all(camera == cameras[0] for camera in cameras)
        super().__init__(
            sources[0], replace(settings, camera=cameras[0] if self._is_alike else Camera())
        )
        self._sources, self._cameras, self._calibration = sources, list(cameras), calibration

    @property
    def origin(self) -> Origin:
        return Origin(self.source.layer, self._index, self.settings.region, label="all channels")

    @property
    def _index(self) -> tuple[tuple[str, int], ...]:
        return tuple((axis, at) for axis, at in self.source.index.items() if axis != "channel")

    def _first_job(self, surveys: Surveys) -> Any:
        return self._job(self.settings, None)

    def _recipe(self) -> Recipe:
        cameras = self._cameras[:1] if self._is_alike else self._cameras
        return Recipe(
            settings=tuple(replace(self.settings, camera=camera) for camera in cameras),
            index=self.source.index if self._has_many_layers else dict(self._index),
            calibration=str(Path(self._calibration).absolute()),
        )

    def _kind(self) -> Any:
        from napari_psfit.pipeline.channel_job import channel_job

        return channel_job

    def _job(self, settings: Settings, survey: Any) -> Any:
        movies = [one.movie() for one in self._sources]
        cameras = None if self._is_alike else self._cameras
        return self._kind()(movies, self._calibration, settings, survey, cameras=cameras)

    def _code(self, settings: Settings) -> tuple[str, tuple[Any, ...]]:
        sources = self._sources
        layers = tuple(dict.fromkeys(one.layer for one in sources if not one.path))
        names = [f"movies[{k}]" for k in range(len(layers))] if layers[1:] else ["movie"]
        movies = [repr(one.path) if one.path else names[layers.index(one.layer)] for one in sources]
        given = f"[{', '.join(movies)}]" if self._has_many_layers else movies[0]
        index = self.source.index if self._has_many_layers else dict(self._index)
        keywords = {"index": index or None, **changed_keywords(settings)}
        keywords |= {} if self._is_alike else {"camera": self._cameras}
        return script.call(self.function, [given, repr(self._calibration)], keywords), layers


class IpalmRun(JointRun):
    """`localize_ipalm`."""

    function = "localize_ipalm"

    @property
    def origin(self) -> Origin:
        return replace(super().origin, label="")

    def _kind(self) -> Any:
        from napari_psfit.pipeline.ipalm import ipalm_job

        return ipalm_job
