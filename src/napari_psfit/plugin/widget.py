"""The dock widget: seven tabs and a footer, each joined to the session by its controllers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import napari
from qtpy.QtCore import QEvent, QObject, QSize
from qtpy.QtWidgets import QTabWidget, QVBoxLayout, QWidget

from napari_psfit.plugin.background import post
from napari_psfit.plugin.controllers.adapt import AdaptController
from napari_psfit.plugin.controllers.angles import AnglesController
from napari_psfit.plugin.controllers.assess import AssessController
from napari_psfit.plugin.controllers.backdrop import BackdropController
from napari_psfit.plugin.controllers.batch import BatchController
from napari_psfit.plugin.controllers.beads import BeadsController
from napari_psfit.plugin.controllers.canvas import CanvasController
from napari_psfit.plugin.controllers.dark import DarkController
from napari_psfit.plugin.controllers.devices import DeviceController
from napari_psfit.plugin.controllers.display import DisplayController
from napari_psfit.plugin.controllers.dyes import DyesController
from napari_psfit.plugin.controllers.figure import FigureController
from napari_psfit.plugin.controllers.filters import FilterController
from napari_psfit.plugin.controllers.measure import MeasureController
from napari_psfit.plugin.controllers.operations import OperationsController
from napari_psfit.plugin.controllers.pixel_size import PixelSizeController
from napari_psfit.plugin.controllers.preview import PreviewController
from napari_psfit.plugin.controllers.recipe import RecipeController
from napari_psfit.plugin.controllers.regions import RegionsController
from napari_psfit.plugin.controllers.run import RunController
from napari_psfit.plugin.controllers.run_channels import RunChannelsController
from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.controllers.settings import SettingsController
from napari_psfit.plugin.controllers.spot import SpotController
from napari_psfit.plugin.controllers.tables import TablesController
from napari_psfit.plugin.controllers.work import WorkController
from napari_psfit.plugin.models.run import Run
from napari_psfit.plugin.points import own_viewer
from napari_psfit.plugin.views.batch import BatchPage
from napari_psfit.plugin.views.display import DisplayPage
from napari_psfit.plugin.views.filters import FilterPage
from napari_psfit.plugin.views.footer import Footer
from napari_psfit.plugin.views.localize import LocalizePage
from napari_psfit.plugin.views.measure import MeasurePage
from napari_psfit.plugin.views.recipe import RecipePage
from napari_psfit.plugin.views.refine import RefinePage


class PsfitWidget(QWidget):
    """Localize a movie, look at the result, refine it, measure it and keep it."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        self.localize, self.display = LocalizePage(), DisplayPage()
        self.filters, self.refine, self.footer = FilterPage(), RefinePage(), Footer()
        self.measure, self.recipe, self.batch = MeasurePage(), RecipePage(), BatchPage()
        self.tabs = QTabWidget()
        self.tabs.setStyleSheet("QTabBar::tab { padding-left: 4px; padding-right: 4px }")
        pages = (self.localize, self.display, self.filters, self.refine, self.measure)
        titles = ("Localize", "View", "Filter", "Refine", "Measure", "Recipe", "Batch")
        for page, title in zip((*pages, self.recipe, self.batch), titles, strict=True):
            self.tabs.addTab(page, title)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(2, 2, 2, 4)
        layout.addWidget(self.tabs, 1)
        layout.addWidget(self.footer)

        session = self.session = Session(own_viewer(napari_viewer))
        self.preview = PreviewController(session, self.localize)
        self.runner = RunController(session, self.localize, self.preview)
        self.spots = SpotController(session, self.display, self._reveal_spot)
        channels = RunChannelsController(session, self.localize.channels, self.runner)
        self.work = WorkController(session, self.recipe)
        self._controllers: list[Any] = [
            channels,
            SettingsController(session, self.localize),
            DarkController(session, self.localize.dark),
            BackdropController(session, self.localize.backdrop),
            AssessController(session, self.localize.assess),
            DeviceController(session, self.localize),
            DisplayController(session, self.display, self.footer.look),
            CanvasController(session, self.footer, self.display.form),
            AnglesController(session, self.display, self.measure),
            RegionsController(session, self.measure),
            FilterController(session, self.filters),
            OperationsController(session, self.refine),
            BeadsController(session, self.refine, channels, self._start_runs),
            AdaptController(session, self.refine, channels),
            DyesController(session, self.refine),
            TablesController(session, self.footer),
            PixelSizeController(session, self.footer.pixel, self.localize.camera),
            FigureController(session, self.footer, self.display.form),
            MeasureController(session, self.measure),
            OperationsController(session, self.measure),
            RecipeController(session, self.recipe, self.footer.undo),
            BatchController(session, self.batch),
        ]
        self.destroyed.connect(lambda: session.close())
        session.start()

    @property
    def busy(self) -> bool:
        """Whether any work is under way in the background."""
        return self.runner.busy or self.session.busy

    def sizeHint(self) -> QSize:
        return QSize(390, 640)

    def event(self, event: QEvent) -> bool:
        if event.type() == QEvent.Type.ParentChange:
            post(self._end_if_undocked)
        elif event.type() == QEvent.Type.Show:
            top = self
            while top.parentWidget() is not None:
                top = top.parentWidget()
            top.installEventFilter(self)
        return bool(super().event(event))

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        """napari's window is about to close, and its layers are still there."""
        if event.type() == QEvent.Type.Close and not self.session.is_closed:
            self.work.keep_unsaved()
        return False

    def _end_if_undocked(self) -> None:
        """Closing the dock only orphans its widget, whose preview would go on unseen."""
        if not self.session.is_closed and self.parent() is None:
            self.work.keep_unsaved()
            self.deleteLater()

    def _start_runs(self, plan: Callable[[], list[Run]]) -> None:
        """From another tab, so turn to the one with the progress and Cancel."""
        self.runner.start(plan)
        self.tabs.setCurrentWidget(self.localize)

    def _reveal_spot(self) -> None:
        self.tabs.setCurrentWidget(self.display)
