"""The hybrid fit of one spot a ROI, as a batch that any device can run."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from napari_psfit.base.table import FIT_COLUMNS
from napari_psfit.fit.rois import Rois
from napari_psfit.settings import check_box

if TYPE_CHECKING:
    from napari_psfit.compute.cuda.card import Card

HYBRID_COLUMNS = (*FIT_COLUMNS, "status")


@dataclass(frozen=True, eq=False)
class HybridBatch:
    """Gives a float32 row of `HYBRID_COLUMNS` for each ROI, in the ROI's own pixels.

    Attributes
    ----------
    centres, reach
        The swarm searches within `reach` pixels of each (y, x) in `centres`, (n, 2) float32.
    is_round
        Whether both widths are one parameter.
    """

    rois: Rois
    centres: NDArray[np.float32]
    reach: float
    is_round: bool = False

    def __post_init__(self) -> None:
        check_box(self.rois.box)  # the kernels have no room for more

    @classmethod
    def anywhere(cls, rois: Rois, *, is_round: bool = False) -> HybridBatch:
        """A search of each whole ROI."""
        middle = rois.box // 2
        return cls(rois, np.full((len(rois), 2), middle, np.float32), float(middle), is_round)

    def __len__(self) -> int:
        return len(self.rois)

    @property
    def bytes_each(self) -> int:
        return 4 * (5 * self.rois.box**2 + len(HYBRID_COLUMNS) + 3)

    @property
    def operations_each(self) -> int:
        return 2500 * self.rois.box**2

    def part(self, start: int, stop: int) -> HybridBatch:
        rows = slice(start, stop)
        return replace(self, rois=self.rois.part(rows), centres=self.centres[rows])

    def on_cpu(self) -> NDArray[np.float32]:
        from napari_psfit.fit.cpu.hybrid import fit_hybrid

        out = np.empty((len(self), len(HYBRID_COLUMNS)), np.float32)
        for start in range(0, len(self), _CACHED_ROIS):
            part = self.part(start, start + _CACHED_ROIS)
            rois = part.rois
            fit_hybrid(
                rois.photons(), rois.shift(), rois.keys, part.centres, float(self.reach),
                rois.sensor.excess, self.is_round, out[start : start + _CACHED_ROIS],
            )  # fmt: skip
        return out

    def on_gpu(self, card: Card) -> NDArray[np.float32]:
        from napari_psfit.fit.cuda.hybrid import fit_hybrid

        return fit_hybrid(card, self)


_CACHED_ROIS = 1024  # so few that their photons are still in the CPU's cache when fitted
