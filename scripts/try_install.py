"""For check-install: runs the demo in a real window, or installs a wheel by the plugin manager."""

import sys
import time

import napari
from qtpy.QtWidgets import QApplication


def wait_until(condition, what, seconds=600):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"Waited in vain for {what}.")
        QApplication.processEvents()
        time.sleep(0.02)


def install(wheel):
    """Through the queue behind the plugin manager's Install button."""
    from napari_plugin_manager.base_qt_package_installer import InstallerTools
    from napari_plugin_manager.qt_package_installer import NapariInstallerQueue

    queue, codes = NapariInstallerQueue(), []
    queue.allFinished.connect(codes.extend)
    queue.install(InstallerTools.PYPI, [wheel])
    wait_until(lambda: codes, "the plugin manager")
    if any(codes):
        sys.exit(f"The plugin manager ended with {codes}.")


def run_demo(viewer):
    from napari_psfit.plugin.demo import open_demo

    def count():
        return sum(len(layer.data) for layer in viewer.layers if "localizations" in layer.name)

    open_demo(viewer)
    wait_until(lambda: count() > 30_000, "the demo's points", 120)
    print(f"The widget shows {count():,} localizations.")


if __name__ == "__main__":
    viewer = napari.Viewer()
    if sys.argv[1:]:
        install(sys.argv[1])
    else:
        run_demo(viewer)
    viewer.close()
