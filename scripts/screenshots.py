"""Takes the manual's screenshots, by following its steps in a real window.

Arguments name the tours to take, which are all by default.
"""

import contextlib
import sys
import tempfile
import time
from pathlib import Path

import napari
import napari.settings
import numpy as np
import pytest
import tifffile
from pictures import save_figure, save_image

# isort: split
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from plugin_helpers import Driver
from qtpy.QtWidgets import QApplication, QDialog

from napari_psfit.plugin.models import memory
from napari_psfit.plugin.views.dialogs import PlotWindow
from napari_psfit.plugin.views.dyes import DyesWindow
from napari_psfit.simulate import SAMPLE_CAMERA, sample_movie

PIXEL_NM = SAMPLE_CAMERA.pixel_size_nm
WINDOW = (1280, 720)


class Guide(Driver):
    """The tests' stand-in for a user, with a window of its own and a camera."""

    def __init__(self, sample):
        self.viewer = napari.Viewer()
        self.viewer.window.resize(*WINDOW)
        self.layers = self.viewer.open_sample("napari-psfit", sample)
        self.viewer.canvas.overlays.scale_bar.visible = True
        _, widget = self.viewer.window.add_plugin_dock_widget("napari-psfit", "Localize")
        super().__init__(None, widget, pytest.MonkeyPatch())
        self.look()

    def until(self, condition, seconds=1800):
        deadline = time.monotonic() + seconds
        while not condition():
            if time.monotonic() > deadline:
                sys.exit("The widget did not finish.")
            QApplication.processEvents()
            time.sleep(0.02)

    def settle(self):
        for _ in range(2):
            later = time.monotonic() + 0.7
            self.until(lambda later=later: time.monotonic() > later)
            self.wait()

    def look(self, y=None, x=None, zoom=None):
        """At the whole field, or at a pixel with `zoom` screen pixels a nanometre."""
        self.settle()
        if zoom is None:
            self.viewer.reset_view()
        else:
            camera = self.viewer.scene.camera
            camera.center, camera.zoom = (y * PIXEL_NM, x * PIXEL_NM), zoom
        self.settle()

    def shoot(self, name, tab):
        self.widget.tabs.setCurrentWidget(tab)
        self.settle()
        save_image(self.viewer.screenshot(canvas_only=False, flash=False), name)

    def keep_plot(self, name=None):
        """Close the windows that the last step opened, and save its plot as `name`."""
        if name:
            window = [one for one in self.widget.findChildren(PlotWindow) if one.isVisible()][-1]
            save_figure(window.findChild(FigureCanvasQTAgg).figure, name)
        for window in self.widget.findChildren(QDialog):
            window.close()


def flat():
    user = Guide("blinking")
    widget = user.widget
    user.shoot("preview", widget.localize)
    user.run()
    user.look()
    user.shoot("widget", widget.localize)

    user.look(25, 102.3, 3.5)
    scatter = user.session.scatter
    distance = np.hypot(scatter.drawn.rows["y"] - 25, scatter.drawn.rows["x"] - 102.5)
    widget.spots.inspect(scatter, int(np.argmin(distance)))
    user.fill(widget.footer.look, look="both")
    user.shoot("spot", widget.display)
    user.fill(widget.footer.look, look="picture")

    panels = widget.refine.operations | widget.measure.operations
    for name in ("drift", "resolution", "merge"):
        user.click(panels[name].run)
        print(user.message)
        user.keep_plot()
    user.type_limit("uncertainty", 1, "15")
    user.look()
    user.shoot("filter", widget.filters)

    user.click(widget.measure.draw["add_ellipse"])
    shapes = user.viewer.layers.selection.active
    rings = [(11, 101), (39, 115)]
    shapes.add_ellipses([in_layer(shapes, [ring, (2.6, 2.6)]) for ring in rings])
    user.click(widget.measure.similar)
    user.look(32, 94, 0.085)
    user.shoot("measure", widget.measure)

    shapes.add_lines([in_layer(shapes, [(65, 64), (69, 64)])])
    user.fill(widget.measure.profile, width_nm="400")
    user.click(widget.measure.cut)
    user.keep_plot("profile")

    user.click(widget.localize.assess.start)
    user.keep_plot("assess")
    return user


def in_layer(layer, pixels):
    return np.array(pixels, float) * PIXEL_NM / layer.scale[-1]


def deep():
    user = Guide("astigmatism")
    (beads, movie), page = user.layers, user.widget.refine
    user.fill(page.beads["PSF"], layer0=beads, z_step_nm="10")
    user.click(page.calibrate["PSF"], Path("psf.h5"))
    user.keep_plot("psf")
    user.fill(user.page.source, movie=movie)
    user.run()
    user.look()
    user.viewer.scene.camera.set_view_direction((-1, -1, 0.35), (1, 0, 0))
    user.shoot("3d", user.widget.display)
    return user


def colours():
    user = Guide("two_colours")
    page = user.widget.refine
    user.fill(page.beads["Channels"], layer0=user.layers[0])
    user.click(page.calibrate["Channels"], Path("channels.yaml"))
    user.page.channels.form.set_values({"calibration": "channels.yaml"})  # without its folder
    user.click(user.page.channels.run)
    user.fill(page.operations["drift"].form, curve=user.session.channels()[0])
    user.click(page.operations["drift"].run)
    user.keep_plot()
    user.look()
    user.shoot("two-colours", user.page)
    return user


def dyes():
    user = Guide("two_dyes")
    page = user.widget.refine
    user.fill(page.beads["Channels"], layer0=user.layers[0])
    user.click(page.calibrate["Channels"], Path("channels.yaml"))
    user.fill(user.page.channels.form, together=True)
    for button in (user.page.channels.run, page.operations["merge"].run, page.dyes):
        user.click(button)
    user.settle()
    save_figure(page.findChild(DyesWindow).canvas.figure, "dyes")
    user.keep_plot()
    return user


def batch():
    user, movies = Guide("blinking"), [Path(f"cell{n}.ome.tif") for n in (1, 2, 3)]
    metadata = {"axes": "TYX", "PhysicalSizeX": PIXEL_NM / 1000, "PhysicalSizeY": PIXEL_NM / 1000}
    for seed, path in enumerate(movies):
        tifffile.imwrite(path, sample_movie(200, seed)[0], metadata=metadata)
    page = user.widget.batch
    user.run()
    user.click(user.widget.refine.operations["merge"].run)
    user.type_limit("uncertainty", 1, "15")
    user.click(page.add, movies)
    user.fill(page.form, folder="results")
    user.click(page.run)
    user.shoot("batch", page)
    return user


if __name__ == "__main__":
    tours = {tour.__name__: tour for tour in (flat, deep, colours, dyes, batch)}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        # Neither use nor replace the settings of whoever runs this.
        napari.settings._SETTINGS = napari.settings.NapariSettings(None)
        for name in sys.argv[1:] or tours:
            memory.folder = lambda name=name: Path(folder, name)
            tours[name]().viewer.close()
