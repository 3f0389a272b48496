"""What is asked of a run of `sartorch despeckle`."""

import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from sartorch.denoisers.registry import SHIPPED, DenoiserChoice
from sartorch.io.formats import suffixes_of
from sartorch.io.reading import ReadOptions
from sartorch.pipeline.capacity import check_tile
from sartorch.pipeline.given import Given, check_given, describe_given
from sartorch.pipeline.resume import fingerprint
from sartorch.pipeline.tile_solver import Figures
from sartorch.solvers.saved import file_of
from sartorch.tasks.despeckling import METHODS, Method, make_despeckler, make_series_despeckler


@dataclass(frozen=True)
class DespeckleSettings:
    """How scenes are read, despeckled and written. See `sartorch.despeckle` for the first four.

    Attributes:
        looks: a number, or the path of a raster on the scene's grid.
        tile: the side of a tile without its overlap. By default it follows from the channels and the device.
        format: the output's format. By default its suffix decides, or else the input's format.
        noise: the thermal floor that was subtracted, in linear power: a number, or the path of a raster.
        uncertainty: also write the standard deviation of the result's error, in dB, beside it.
        series: `method` names a filter of time series, as in `sartorch.despeckle_series`.
    """

    looks: Given = None
    method: Method = "mulog"
    denoiser: DenoiserChoice = None
    device: str | None = None
    tile: int | None = None
    format: str | None = None
    reading: ReadOptions = field(default_factory=ReadOptions)
    noise: Given = None
    uncertainty: bool = False
    series: bool = False

    def __post_init__(self) -> None:
        for name in ("looks", "noise"):
            object.__setattr__(self, name, check_given(getattr(self, name), name))
        check_tile(self.tile)
        if self.format is not None:
            suffixes_of(self.format)
        if self.series and self.uncertainty:
            raise ValueError("--uncertainty is for single scenes; the filters of --series do not give it")

    @cached_property
    def solver(self) -> Any:
        """The despeckler, or a ValueError if there is none that does what is asked."""
        if self.method == "quegan" and not self.series:
            raise ValueError("the method quegan filters a time series; add --series")
        make: Any = make_series_despeckler if self.series else make_despeckler
        # In training mode a network could mix the scenes of a batch.
        solver = make(self.method, self.denoiser).eval()
        if self.uncertainty and not solver.gives_uncertainty:
            what = (
                f"the denoiser {self._name(self.denoiser)}" if self.denoiser else f"the method {self.method}"
            )
            raise ValueError(f"{what} cannot give its uncertainty; use the default, or drop --uncertainty")
        return solver

    @property
    def is_resumable(self) -> bool:
        """An object could have changed since its tiles were saved."""
        return not (callable(self.method) or callable(self.denoiser))

    @property
    def is_shipped_network(self) -> bool:
        return self.method == "mulog" and self.denoiser in (None, "default", "fast")

    def request(self, files: Iterable[Path]) -> dict[str, object]:
        """What is asked of these input files, as JSON values. Equal requests have equal results."""
        return {**self._asked, "source": fingerprint(files)}

    @cached_property
    def _asked(self) -> dict[str, object]:
        reading = {key: str(value) for key, value in asdict(self.reading).items() if value not in (None, ())}
        return {
            "task": "despeckle series" if self.series else "despeckle",
            "method": self._name(self.method),
            "denoiser": self._name(self.denoiser),
            "looks": describe_given(self.looks),
            "noise": describe_given(self.noise),
            "reading": reading,
        }

    def used(self, figures: Figures, single_look: bool) -> Figures:
        """Those of a calibration that are worth reporting: none that is only a placeholder."""
        has_looks = self.solver.uses_looks or self.looks is not None or single_look
        return Figures(figures.looks * has_looks, figures.noise * any(figures.noise))

    def looks_origin(self, has_looks: bool, single_look: bool) -> str:
        """Where the looks come from, in words."""
        if self.looks is not None:
            return "typical of the given raster" if isinstance(self.looks, Path) else "given"
        return "the product's raster" if has_looks else "single-look data" if single_look else "estimated"

    @staticmethod
    def _name(choice: object) -> object:
        if callable(choice):
            return f"callable {getattr(choice, '__name__', type(choice).__name__)}"
        if choice not in (*METHODS, *SHIPPED) and (file := file_of(choice)):
            owner = re.match(r"([\w.-]{2,}:)*", str(choice))  # pkg.module:Class:FILE
            return f"{owner and owner[0]}{file.name} {fingerprint([file])}"
        return choice
