"""The scene of each block of a movie, which is learnt when a frame of it is first asked for."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from napari_psfit.find.cameras import CameraFrames, sights_of
from napari_psfit.find.frames import Frames, Indices
from napari_psfit.find.pilot import Optics, Pilot, Sample, learn_scene
from napari_psfit.find.scene import Scene
from napari_psfit.find.widths import BLURRED, blurred_frames
from napari_psfit.io.movies import Movie
from napari_psfit.pipeline.memory import Memory
from napari_psfit.pipeline.reader import MARGIN, Reader, Stretch, block_at, spread_over

_PIXELS_AT_ONCE, _MOST_PIXELS = 2**16, 2**22  # of the first camera, that a pilot looks at


@dataclass(frozen=True, eq=False)
class Scenes:
    """A reader for each camera, and what is known of the `optics`.

    `known` are the scenes that a survey has learnt, by the frames that they are from.
    """

    readers: tuple[Reader, ...]
    optics: Optics
    known: Mapping[range, Scene] = field(default_factory=dict)
    _learnt: Memory[Scene] = field(default_factory=lambda: Memory(256))

    def of_movies(self, movies: Sequence[Movie]) -> Scenes:
        """For the same movies opened anew, which may have grown."""
        pairs = zip(self.readers, movies, strict=True)
        return replace(self, readers=tuple(replace(one, movie=movie) for one, movie in pairs))

    def block_at(self, frame: int) -> range:
        return block_at(frame, len(self.readers[0].movie))

    def of(self, block: range) -> Scene:
        key = self.readers[0].around(block)
        return self.known.get(key) or self._learnt.get(key, lambda: self.pilot(block).scene)

    def pilot(self, block: range) -> Pilot:
        pilot, first = learn_scene(self.sample(block), self.optics), self.readers[0]
        if first.is_temporal and pilot.scene.is_still and pilot.scene.traits.stretch:
            # Beads that move in z change their shape, so that no pixel near them is ever dark.
            pairs = zip(self._frame_by_frame.readers, pilot.cameras, strict=True)
            readers = tuple(replace(one, traits=own or one.traits) for one, own in pairs)
            again = learn_scene(replace(self, readers=readers).sample(block), self.optics)
            return replace(again, scene=replace(again.scene, is_local=True))
        own, usual = pilot.cameras[0], self.optics.priors[0]
        if own and own.sigma > BLURRED**2 * usual.sigma:
            return replace(pilot, scene=replace(pilot.scene, out_of_focus=tuple(block)))
        if own and pilot.has_blur:
            pixels = math.prod(first.chip.shape)
            runs = np.array_split(block, min(len(block) * pixels // _MOST_PIXELS + 1, len(block)))
            parts = (first.fetch(block, numbers).on(None) for numbers in runs)
            blurred = blurred_frames(parts, own, BLURRED * own.sigma)
            return replace(pilot, scene=replace(pilot.scene, out_of_focus=blurred))
        return pilot

    def fetch(self, block: range, span: range, seed: int = 0) -> list[Stretch]:
        """Each camera's frames, of this `block` or its margins."""
        readers = (self._frame_by_frame if self.of(block).is_local else self).readers
        return [one.fetch(block, np.arange(span.start, span.stop), seed) for one in readers]

    def read(self, span: range, seed: int = 0) -> Frames:
        """On the host, as a part of the block that they start in. They lack its smooth field."""
        block = self.block_at(span.start)
        cameras = [each.on(None) for each in self.fetch(block, span, seed)]
        return CameraFrames.of(cameras, sights_of(self.of(block).psf))

    def sample(self, block: range) -> Sample:
        """Frames from all over a block, or for a short last one also from its margin."""
        first = self.readers[0]
        span, pixels = (
            block if len(block) >= MARGIN else first.around(block),
            math.prod(first.chip.shape),
        )
        numbers = spread_over(span, min(max(_MOST_PIXELS // pixels, 4), len(span)))
        size = max(_PIXELS_AT_ONCE // pixels, 1)

        @cache
        def part(start: int) -> tuple[Indices, list[Frames]]:
            own = np.sort(numbers[start : start + size])
            return own, [one.fetch(block, own).on(None) for one in self.readers]

        def parts() -> Iterator[tuple[Indices, list[Frames]]]:
            return map(part, range(0, len(numbers), size))

        return parts

    @property
    def _frame_by_frame(self) -> Scenes:
        return replace(self, readers=tuple(replace(a, is_temporal=False) for a in self.readers))
