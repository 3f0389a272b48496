"""Keeps modules importable under the paths that they were released with."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: Each released path, and where the module is now. One that was split lists its parts, parted by spaces.
MOVED = {
    # io
    "sartorch.io.names": "sartorch.names",
    # metrics
    "sartorch.metrics.change_pictures": "sartorch.metrics.pictures.change",
    "sartorch.metrics.figures": "sartorch.metrics.pictures.files",
    "sartorch.metrics.inverse_pictures": "sartorch.metrics.pictures.inverse",
    # pipeline
    "sartorch.pipeline.change_inputs": "sartorch.pipeline.dates sartorch.pipeline.series.reading",
    "sartorch.pipeline.tiles": "sartorch.tiling",
    # prox
    "sartorch.prox.wishart_newton": "sartorch.prox.wishart_likelihood.newton",
    "sartorch.prox.wishart_objective": "sartorch.prox.wishart_likelihood.objective",
    # solvers
    "sartorch.solvers.glrt": "sartorch.solvers.low_rank.glrt",
    "sartorch.solvers.low_rank_steps": "sartorch.solvers.low_rank.steps",
    "sartorch.solvers.wistv_normalisation": "sartorch.solvers.wistv.normalisation",
    "sartorch.solvers.wistv_steps": "sartorch.solvers.wistv.steps",
    # speckle
    "sartorch.speckle.correlation": "sartorch.speckle.estimation.correlation",
    "sartorch.speckle.looks": "sartorch.speckle.estimation.looks",
    "sartorch.speckle.patches": "sartorch.speckle.estimation.patches",
    "sartorch.speckle.purity": "sartorch.speckle.estimation.purity",
    "sartorch.speckle.scenes": "sartorch.speckle.simulation.scenes",
    "sartorch.speckle.spatial_fit": "sartorch.speckle.estimation.spatial_fit",
    "sartorch.speckle.textures": "sartorch.speckle.simulation.textures",
    "sartorch.speckle.variogram": "sartorch.speckle.estimation.variogram",
    "sartorch.speckle.white_floor": "sartorch.speckle.estimation.white_floor",
    # tasks
    "sartorch.tasks.change_detector": "sartorch.tasks.change.detector",
    "sartorch.tasks.change_laws": "sartorch.tasks.change.laws",
    "sartorch.tasks.change_null": "sartorch.tasks.change.null",
    "sartorch.tasks.change_series": "sartorch.tasks.change.series",
    "sartorch.tasks.change_simulation": "sartorch.tasks.change.simulation",
    "sartorch.tasks.change_speckle": "sartorch.tasks.change.speckle",
    "sartorch.tasks.change_texture": "sartorch.tasks.change.texture",
    "sartorch.tasks.change_thresholds": "sartorch.tasks.change.thresholds",
    "sartorch.tasks.wake_evidence": "sartorch.tasks.wakes.evidence",
    "sartorch.tasks.wake_simulation": "sartorch.tasks.wakes.simulation",
    "sartorch.tasks.wake_window": "sartorch.tasks.wakes.window",
}


class _Redirect(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        parts = [import_module(name) for name in MOVED[module.__name__].split()]
        if len(parts) == 1:
            # The module itself, so that classes and patches are the same under both paths.
            sys.modules[module.__name__] = parts[0]
            return
        for part in reversed(parts):
            vars(module).update({name: x for name, x in vars(part).items() if not name.startswith("__")})


def redirect_imports() -> None:
    """Serve the paths in ``MOVED``. Nothing is imported until one of them is."""
    if not any(isinstance(finder, _Redirect) for finder in sys.meta_path):
        sys.meta_path.append(_Redirect())
