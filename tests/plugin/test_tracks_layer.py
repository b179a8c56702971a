from dataclasses import replace

import numpy as np
from blinking_tables import moving_table
from napari.layers import Tracks

import napari_psfit as psfit
from napari_psfit.plugin.layers.scatter import scatter_of


def test_tracks_lie_on_the_movie_are_coloured_by_diffusion_and_follow_the_filters(qtbot, viewer):
    tracks = psfit.track(moving_table([0.05, 1], frames=200))
    tracks.attrs["frame_time_s"] = 0.01
    place = {"scale": (0.01, 108, 108), "translate": (2, 50, 0), "units": ("s", "nm", "nm")}
    movie = viewer.add_image(np.zeros((200, 64, 64)), **place)
    scatter = scatter_of(psfit.show(tracks, viewer))

    def layers():
        qtbot.waitUntil(lambda: not scatter.busy)
        return [layer for layer in viewer.layers if isinstance(layer, Tracks)]

    (layer,) = layers()
    assert not scatter.picture.visible
    movie.translate = (2, 70, -30)
    np.testing.assert_allclose(layer.data_to_world((9, 3, 4)), movie.data_to_world((9, 3, 4)))
    assert len(layer.data) == tracks.duplicated("track", keep=False).sum()
    is_fast = tracks.groupby("track")["d_um2_s"].median()[layer.data[:, 0]].to_numpy() > 0.5
    medians = layer.features["d_um2_s"].groupby(is_fast).median()
    np.testing.assert_allclose(medians, [0.05, 1], rtol=0.3)
    redness = layer.track_colors[:, 0] - layer.track_colors[:, 2]
    assert redness[is_fast].mean() > 0.3 > 0 > redness[~is_fast].mean()

    scatter.set_result(replace(scatter.result, filters={"frame": (50, 99)}))
    assert layers() == [layer]
    assert (layer.data[:, 1].min(), layer.data[:, 1].max(), layer.color_by) == (50, 99, "log10_d")
    viewer.layers.remove(scatter.layer)
    qtbot.waitUntil(lambda: layer not in viewer.layers)
