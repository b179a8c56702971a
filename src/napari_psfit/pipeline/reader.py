"""Reading one camera's frames together with their background, which is learnt block by block."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_psfit.compute.arrays import Array, beside, take
from napari_psfit.compute.cuda.card import Card
from napari_psfit.find.frames import Backdrop, Chip, Floats, Frames, Indices, as_counts, with_rim
from napari_psfit.find.scene import looks
from napari_psfit.find.scene.background import DarkImage, followed
from napari_psfit.find.scene.field import on_own_opening
from napari_psfit.find.scene.lasting import background_image
from napari_psfit.find.scene.looks import FEWEST_FRAMES, Look, groups_alike, signatures_of
from napari_psfit.find.scene.psf import Traits
from napari_psfit.io.movies import Movie
from napari_psfit.pipeline.memory import Memory

BLOCK = 256  # frames that share a scene
MARGIN = BLOCK // 4  # to each side of a block, from which its background is learnt too
SAMPLE = (32, 64)  # frames that an image is learnt from: the more for small ones, which cost little
_SAMPLE_PIXELS = 2**20
_KEPT_PIXELS = 2**24  # of the blocks' images that are remembered
_MOST_DRIFT = 0.7  # pixels, within which an image can be moved to match a frame


class _Lasting(NamedTuple):
    """The background of those `frames` that have this `look`."""

    frames: range
    look: Look
    dark: DarkImage


class Backgrounds(NamedTuple):
    """A block's lasting images, with their rims, and what each is of."""

    images: Floats
    lasting: list[_Lasting]


@dataclass(frozen=True, eq=False)
class Reader:
    """Frames on their background, which depends on their block and its margins alone.

    Attributes
    ----------
    is_temporal
        Whether the background is learnt from many frames, and not from each alone.
    traits
        Of the molecules, which the background must leave alone.
    widest
        The size up to which a spot that lasts is a molecule. At 0, all that lasts is background.
    """

    movie: Movie
    chip: Chip
    is_temporal: bool
    traits: Traits
    widest: float
    _lasting: Memory[list[_Lasting]]
    _backgrounds: Memory[Backgrounds]

    @classmethod
    def of(cls, movie: Movie, chip: Chip, *, is_temporal: bool) -> Reader:
        """Its copies share what it has learnt."""
        kept = min(max(_KEPT_PIXELS // math.prod(chip.shape), 3), 64)
        return cls(movie, chip, is_temporal, Traits(), 0.0, Memory(min(kept, 8)), Memory(kept))

    def fetch(self, block: range, numbers: Indices, seed: int = 0) -> Stretch:
        """Frames of this `block` or its margins, as far as they can be had without a device."""
        counts = self.counts_of(numbers, None) if self.movie.card_index is None else None
        stretch = Stretch(self, self._backgrounds_of(block), block, numbers, seed, counts)
        return stretch if counts is None else stretch.with_counts(counts)

    def counts_of(self, numbers: Indices, card: Card | None) -> Array:
        """Of the frames with these rising `numbers`, on the host or on this `card`."""
        if card is None or card.index != self.movie.card_index:
            counts = as_counts(self.movie.read_planes(numbers))
            return card.upload(counts) if card else counts
        planes, rows = self.movie.planes_on_card(numbers)
        if rows[-1] - rows[0] == len(rows) - 1:
            return planes[int(rows[0]) : int(rows[-1]) + 1]
        return take(planes, rows)

    def around(self, block: range) -> range:
        """The frames that the background of a block, or of a part of one, is learnt from."""
        # A movie's last block can be too short for an image of its own.
        margin = MARGIN if len(block) < FEWEST_FRAMES else len(block) * MARGIN // BLOCK
        return range(max(block.start - margin, 0), min(block.stop + margin, len(self.movie)))

    def _backgrounds_of(self, block: range) -> Backgrounds | None:
        """None if each frame must tell its own."""
        if not self.is_temporal:
            return None
        key, traits = (block, self.around(block)), self.traits

        def spare_molecules() -> Backgrounds:
            lasting = self._lasting.get(key, lambda: self._learnt(block))
            images = [
                background_image(each.dark, self.chip, traits, self.widest)
                if self.widest
                else each.dark.without_crowds(traits.radius)
                for each in lasting
            ]
            return Backgrounds(
                with_rim(np.concatenate(images or [np.zeros((0, 1, 1), np.float32)])), lasting
            )

        found = self._backgrounds.get(
            (key, traits.sigma, traits.radius, self.widest), spare_molecules
        )
        return found if found.lasting else None

    def _learnt(self, frames: range) -> list[_Lasting]:
        """An image for each look among these frames, which are halved until none drifts."""
        around = self.around(frames)
        count = min(max(_SAMPLE_PIXELS // math.prod(self.chip.shape), SAMPLE[0]), SAMPLE[1])
        samples = [self._sample(spread_over(around, count))]
        if len(groups_alike(samples[0][2], self.chip)) > 1:
            # A look that is rare in the sample may have enough frames in all.
            pieces = np.array_split(around, -(-len(around) // count))
            numbers, signatures = (
                np.concatenate(each)
                for each in zip(*(self._sample(n)[::2] for n in pieces), strict=True)
            )
            groups = (numbers[group] for group in groups_alike(signatures, self.chip))
            samples = [self._sample(own[spread_over(range(len(own)), count)]) for own in groups]
        lasting = [
            _Lasting(frames, Look.of(own, self.chip), self._dark_image(counts, own))
            for _, counts, own in samples
            if len(counts) >= FEWEST_FRAMES
        ]
        if len(frames) >= 2 * FEWEST_FRAMES and any(a.dark.drift > _MOST_DRIFT for a in lasting):
            halves = frames[: len(frames) // 2], frames[len(frames) // 2 :]
            return [
                each
                for half in halves
                for each in self._learnt(half) or [a._replace(frames=half) for a in lasting]
            ]
        return lasting

    def _dark_image(self, counts: NDArray[Any], signatures: Floats) -> DarkImage:
        is_known, is_typical = np.isfinite(signatures), looks.are_typical(signatures, self.chip)
        light = signatures.sum(1, where=is_known) / np.maximum(is_known.sum(1), 1)
        return DarkImage.of(counts[is_typical], self.chip, light[is_typical])

    def _sample(self, numbers: Indices) -> tuple[Indices, NDArray[Any], Floats]:
        """Numbers, counts and signatures of those frames that do not hold one value throughout."""
        numbers = np.sort(numbers)
        counts = self.counts_of(numbers, None)
        signatures = signatures_of(counts, self.chip)
        varies = np.fmax.reduce(signatures, 1) > np.fmin.reduce(signatures, 1)
        if varies.all():  # which they tell at once for nearly every frame
            return numbers, counts, signatures
        varies[~varies] = np.fmax.reduce(counts[~varies], (1, 2)) > np.fmin.reduce(
            counts[~varies], (1, 2)
        )
        return numbers[varies], counts[varies], signatures[varies]


@dataclass(frozen=True, eq=False)
class Stretch:
    """A `Source`: frames that have been read, unless they lie on a card.

    Once they have been read, `matches` has the image that suits each best, and whether it is unlike
    even that.
    """

    reader: Reader
    backgrounds: Backgrounds | None
    block: range
    numbers: Indices
    seed: int
    counts: NDArray[Any] | None
    matches: Indices | None = None

    def __len__(self) -> int:
        return len(self.numbers)

    def with_counts(self, counts: NDArray[Any]) -> Stretch:
        return replace(self, counts=counts, matches=self._matches(counts))

    def part(self, start: int, stop: int) -> Stretch:
        counts, matches = (
            None if each is None else each[start:stop] for each in (self.counts, self.matches)
        )
        return replace(self, numbers=self.numbers[start:stop], counts=counts, matches=matches)

    def on(self, card: Card | None) -> Frames:
        reader, counts, chip = self.reader, self.counts, self.reader.chip
        if counts is None:
            counts = reader.counts_of(self.numbers, card)
        elif card:
            counts = card.upload(counts)
        if not len(self):
            return Frames(counts, chip, Backdrop.dark(counts))
        if self.backgrounds is None:
            frames = on_own_opening(counts, chip, reader.traits.radius)
        else:
            best, is_odd = (self._matches(counts) if self.matches is None else self.matches).T
            images = beside(counts, self.backgrounds.images, lasting=True)
            frames = followed(counts, chip, images, best)
            frames = replace(frames, unexplained=tuple(np.flatnonzero(is_odd).tolist()))
        return replace(frames, first=int(self.numbers[0]), seed=self.seed)

    def _matches(self, counts: Array) -> Indices:
        matches, least = np.zeros((len(self), 2), np.intp), np.full(len(self), np.inf)
        if self.backgrounds is None or not len(self):
            return matches
        signatures = signatures_of(counts, self.reader.chip)
        numbers = np.clip(self.numbers, self.block.start, self.block.stop - 1)
        for image, (frames, look, _) in enumerate(self.backgrounds.lasting):
            (own,) = np.nonzero((frames.start <= numbers) & (numbers < frames.stop))
            deviations = look.deviations(signatures[own])
            mismatch = looks.mismatch_of(deviations)
            is_best = mismatch < least[own]
            least[own[is_best]], matches[own[is_best], 0] = mismatch[is_best], image
            matches[own[is_best], 1] = look.are_unlike(deviations[is_best])
        return matches


def block_at(frame: int, length: int) -> range:
    """The block of a movie of this `length` that holds `frame`."""
    start = frame // BLOCK * BLOCK
    return range(start, min(start + BLOCK, length))


def spread_over(span: range, count: int) -> Indices:
    """Up to `count` of `span`. Any first few are spread evenly, and in step with no rhythm."""
    golden = (0.5 + 0.6180339887 * np.arange(3 * count)) % 1
    places = dict.fromkeys((golden * len(span)).astype(int).tolist() if span else ())
    return span.start + np.array(list(places)[: min(count, len(span))], np.intp)
