"""Jaccard index and RMSE against density and brightness, beside Picasso at its best threshold.

psfit gets the movie and nothing else. The plot goes to docs/images/density.png.
"""

import common  # isort: skip

import logging

from matching import score
from matplotlib.figure import Figure
from scenes import SCMOS, deep_storm, dense, storm_analysis

import napari_psfit as psfit

DENSITIES = (0.1, 0.2, 0.5, 1, 2, 3, 5)
PHOTONS = (150, 300, 600, 1000, 3000, 10000)
GRADIENTS = (0.2, 0.35, 0.5, 0.7, 1, 1.4, 2, 2.8)  # times the photons
SHARED = common.ROOT.parent / "shared" / "data"


def compare(movie, truth, photons):
    """(Jaccard, RMSE) of psfit, and of Picasso with the box and threshold that suit the truth."""
    tables = (
        common.picasso_localize(movie, SCMOS, gradient * photons, box)
        for gradient in GRADIENTS
        for box in (5, 7)
    )
    return score(psfit.localize(movie), truth), max(score(t, truth) for t in tables if len(t))


def sweep(axes, label, values, scenes):
    results = [compare(*dense(d, round(40 / d), photons=n), n) for d, n in scenes]
    for row, name in enumerate(("Jaccard index at 1 px", "RMSE, px")):
        for side, fitter in enumerate(("psfit, no settings", "Picasso MLE, best settings")):
            axes[row].semilogx(values, [r[side][row] for r in results], "o-", label=fitter)
        axes[row].set(xlabel=label, ylabel=name, ylim=(0, 0.65 if row else 1.03))
        axes[row].set_xticks(values, map(str, values))
        axes[row].minorticks_off()
        axes[row].grid(alpha=0.3)
    rows = [
        [v, *("{:.3f} / {:.3f}".format(*s) for s in r)]
        for v, r in zip(values, results, strict=True)
    ]
    common.print_table("Jaccard / RMSE in px", [label, "psfit", "Picasso"], rows)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    figure = Figure((9, 6), layout="constrained")
    left, right = figure.subplots(2, 2).T
    sweep(left, "Molecules per µm² (1,000 photons)", DENSITIES, [(d, 1000) for d in DENSITIES])
    sweep(right, "Photons (1 molecule per µm²)", PHOTONS, [(1, n) for n in PHOTONS])
    left[0].legend(loc="lower left")
    figure.savefig(common.ROOT / "docs" / "images" / "density.png", dpi=100)
    if SHARED.is_dir():
        movies = {"Deep-STORM demo 1": deep_storm(SHARED), "test_300x200": storm_analysis(SHARED)}
        rows = [
            [name, "{:.3f} / {:.3f}".format(*score(psfit.localize(movie), truth))]
            for name, (movie, truth) in movies.items()
        ]
        common.print_table("Public movies, Jaccard / RMSE in px", ["Movie", "psfit"], rows)
