"""Counting and tracking, through their forms."""

import numpy as np
import pandas as pd
from blinking_tables import blinking_at, in_a_cell, moving_table, origami_table
from napari.layers import Tracks
from plugin_helpers import assert_same_table

import napari_psfit as psfit


def test_tracks_come_and_go_with_their_step(user, viewer, tmp_path):
    user.open(moving_table([0.05, 1]), tmp_path / "cell.parquet")
    panels = user.widget.measure.operations
    user.click(panels["track"].run)
    assert isinstance(viewer.layers[-1], Tracks)
    assert_same_table(user.rerun_script(), user.table())
    user.fill(panels["diffusion"].form, frame_time_s="0.01")
    user.click(panels["diffusion"].run)
    assert repr(psfit.diffusion(user.table(), frame_time_s=0.01)) in user.message
    user.click(user.widget.footer.undo)
    assert not any(isinstance(layer, Tracks) for layer in viewer.layers)


def test_origami_are_counted_and_averaged(user, tmp_path):
    locs, _ = origami_table(16)
    user.open(locs, tmp_path / "origami.parquet")
    panels = user.widget.measure.operations
    user.fill(panels["kinetics"].form, influx="0.001")
    user.click(panels["kinetics"].run)
    assert f"{psfit.kinetics(locs, influx=0.001)['sites'].mean():.3g} sites" in user.message
    user.fill(panels["kinetics"].form, trace="3")
    user.click(panels["kinetics"].run)
    assert "region 3: " in user.message
    user.click(panels["average"].run)
    pd.testing.assert_frame_equal(user.table(), psfit.average(locs))


def test_colours_that_are_shown_together_are_colocalized(user, viewer):
    rng = np.random.default_rng(0)
    places = in_a_cell(600, rng)
    green, red = blinking_at(places, rng), blinking_at(places + np.array([30, 0]), rng)
    psfit.show(green, viewer, name="green")
    psfit.show(red, viewer, name="red")
    user.click(user.widget.measure.operations["colocalize"].run)
    assert user.message == f"green: {psfit.colocalize(green, red)}. Compared with red."
