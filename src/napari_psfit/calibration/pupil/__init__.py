"""The PSF inside the sample: a pupil from the beads, adapted to the molecules."""
