"""The Refine tab's section that adapts a measured PSF to the sample."""

from __future__ import annotations

from napari_psfit.plugin.models.wording import STEP_LABELS
from napari_psfit.plugin.views.form import Fold, Form, Note, button, text

_OPTICS = {
    "numerical_aperture": ("As written on the objective.", "from the movie"),
    "wavelength_nm": ("The centre of your emission filter.", "from the movie"),
    "immersion_index": (
        "Oil has 1.518, silicone oil 1.406 and water 1.333.",
        "from the movie, or 1.518",
    ),
    "sample_index": ("Of the buffer or the mounting medium.", "1.335"),
}
OPTICS = tuple(_OPTICS)


class AdaptPanel(Fold):
    def __init__(self) -> None:
        depth = "Roughly how far above the glass you focused. It only shortens the search."
        self.form = Form(
            *(text(name, STEP_LABELS[name], *words) for name, words in _OPTICS.items()),
            text("depth_nm", STEP_LABELS["depth_nm"], depth),
        )
        self.adapt = button(
            "Adapt the PSF…", "Learn the sample's aberrations from its molecules, and save the PSF."
        )
        corner = "Of the movie's first pixel, in the frames that the PSF was learnt from."
        self.corner_form = Form(
            *(text(axis, f"Movie starts at {axis} (px)", corner, "0") for axis in "yx")
        )
        self.crop = button(
            "Place a cropped movie…",
            "For a PSF that varies over the field, if no metadata tells the movie's place.",
        )
        note = Note("For the movie and the measured PSF, or biplane's, of the Localize tab.")
        super().__init__(
            "True z inside the sample", note, self.form, self.adapt, self.corner_form, self.crop
        )
