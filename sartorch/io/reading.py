"""Opening a product as a scene, whole or by windows."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from sartorch import names
from sartorch.tiling import Window

from . import record
from .content import Content
from .discovery import locate
from .formats import open_raster
from .options import ReadOptions
from .paths import as_source
from .probing import cheap_windows, is_costly
from .raster import Raster, Stack
from .scene import Scene
from .units import Opinion, to_power

Source = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_MAX_PEERS = 12


def read(source: Source, units: str | None = None, options: ReadOptions | None = None) -> Scene:
    """Read a whole scene. A list of paths is joined into one scene; see `open_scene`."""
    with open_scene(source, units, options) as reader:
        return reader.read()


def read_single_look(source: Source, options: ReadOptions | None = None) -> np.ndarray:
    """The complex channels (C, H, W) of a single-look product, with NaN as nodata."""
    with open_scene(source, options=options) as reader:
        return reader.read_single_look()


def open_scene(
    source: Source, units: str | None = None, options: ReadOptions | None = None, peers: Sequence[Source] = ()
) -> SceneReader:
    """Open a file, product folder, archive or URL for reading by windows.

    Several paths on one grid are joined: single-look files into one covariance field, and
    intensities into the bands of one scene. `units` is short for `ReadOptions(units=...)`.
    `peers` are the other scenes of a batch or series, which tell the units if this one cannot.
    """
    options = options or ReadOptions()
    if units is not None:
        options = replace(options, units=units)
    paths = _paths(source)
    with ExitStack() as on_error:
        raster = _open_rasters(paths, options)
        on_error.callback(raster.close)
        try:
            reader = SceneReader(raster, options, _opinions(paths, peers, options))
        except ValueError as error:
            if str(raster.path) in str(error):
                raise
            raise ValueError(f"{raster.path}: {error}") from error
        on_error.pop_all()
    return reader


def _paths(source: Source) -> tuple[Path, ...]:
    paths = tuple(map(as_source, [source] if isinstance(source, str | os.PathLike) else source))
    if not paths:
        raise ValueError("no input was given")
    return paths


def _open_rasters(paths: Sequence[Path], options: ReadOptions) -> Raster:
    with ExitStack() as on_error:
        rasters = []
        for path in paths:
            rasters.append(open_raster(locate(path), options.dataset, options.calibrate))
            on_error.callback(rasters[-1].close)
        raster = rasters[0] if len(rasters) == 1 else _joined(rasters)
        on_error.pop_all()
    return raster


def _opinions(own: tuple[Path, ...], peers: Sequence[Source], options: ReadOptions) -> Iterator[Opinion]:
    """What some of the peers, from all over the list, say about their units. Each is opened when asked."""
    for peer in map(_paths, peers[:: -(-len(peers) // _MAX_PEERS) or 1]):
        with suppress(ValueError, OSError):
            states = tuple((status.st_size, status.st_mtime_ns) for status in (path.stat() for path in peer))
            if peer != own and (opinion := _opinion_of(tuple(x.absolute() for x in peer), options, states)):
                yield opinion


@lru_cache(maxsize=4 * _MAX_PEERS)
def _opinion_of(paths: tuple[Path, ...], options: ReadOptions, file_states: object) -> Opinion | None:
    with closing(_open_rasters(paths, options)) as raster:
        return Content(raster, options).weigh_units()


def _joined(rasters: Sequence[Raster]) -> Raster:
    for raster in rasters:
        if len(raster.bands) == 1 and not names.polarisation(raster.bands[0].name):
            raster.bands = [replace(raster.bands[0], name=raster.path.stem)]
        if recorded := raster.tags.get(record.UNITS):
            raster.bands = [replace(band, unit=band.unit or recorded) for band in raster.bands]
    kinds = {any(band.dtype.kind == "c" for band in raster.bands) for raster in rasters}
    joined = Stack(rasters[0].path, "joined", rasters)
    if len(kinds) > 1 and not all(names.parse_element(band.name) for band in joined.bands):
        raise ValueError("complex and real files cannot be joined: the real ones have no phase")
    return joined


class SceneReader:
    """An open scene. All that is decided about it is decided once, so that windows agree.

    Attributes:
        shape: (H, W).
        metadata: that of the whole scene.
        block: the size of the pieces that are decompressed or fetched whole, if there are such.
        has_looks, has_noise: whether the product gives its looks, and the noise that was subtracted.
    """

    def __init__(self, raster: Raster, options: ReadOptions, peers: Iterable[Opinion] = ()) -> None:
        self._raster, self._content = raster, Content(raster, options)
        self.shape, self.path, self.block = raster.shape, raster.path, raster.block
        self.has_looks, self.has_noise = raster.has_looks, raster.has_noise
        self.metadata = self._content.describe(peers)

    @property
    def is_covariance(self) -> bool:
        return self.metadata.basis is not None

    @property
    def planes(self) -> int:
        """The real numbers in a pixel: C, or D*D."""
        return len(self.metadata.channels) ** (2 if self.is_covariance else 1)

    def read(self, window: Window | None = None) -> Scene:
        """The scene, or one window of it with that window's georeferencing."""
        window = self._checked(window)
        with np.errstate(over="ignore", invalid="ignore"):
            pixels = self._content.layout.assemble(self._content.read(window))
            pixels = to_power(pixels, self.metadata.units, in_place=True)
        if self.is_covariance:
            power = sum(pixels[..., index, index].real for index in range(pixels.shape[-1]))
            pixels[~np.isfinite(power)] = complex(np.nan, np.nan)
        else:
            pixels[np.isinf(pixels)] = np.nan
        georeference = self.metadata.georeference.shifted(window.row, window.column)
        metadata = replace(self.metadata, georeference=georeference)
        ancillary = self.read_ancillary(window)
        return Scene(pixels, metadata, ancillary, self.read_looks(window), self.read_noise(window))

    def read_single_look(self, window: Window | None = None) -> np.ndarray:
        """The complex channels (C, h, w) from which `read` makes power, with NaN as nodata."""
        if not self.metadata.single_look:
            raise ValueError(f"{self.path} is not single-look complex: it holds power, without its phase")
        return np.stack(self._content.layout.vector(self._content.read(self._checked(window))))

    def read_ancillary(self, window: Window) -> dict[str, np.ndarray]:
        """The bands that are not backscatter, each (h, w), with NaN as nodata."""
        return self._content.read_ancillary(self._checked(window))

    def read_looks(self, window: Window | None = None) -> np.ndarray | None:
        """The product's own number of looks (h, w), finite and positive; None if it gives none."""
        return self._raster.read_looks(self._checked(window)) if self.has_looks else None

    def read_noise(self, window: Window | None = None) -> np.ndarray | None:
        """The thermal noise (C, h, w) that was subtracted, in the pixels' units; None if it is not known."""
        if not self.has_noise:
            return None
        return np.stack(self._raster.read_noise(self._checked(window), self._content.layout.indexes))

    def sample_windows(self, size: int, count: int) -> list[Window]:
        """About `count` windows from all over the scene, or from a few of its blocks if those are huge."""
        return cheap_windows(self._raster, size, count)

    def is_costly(self, size: int, count: int) -> bool:
        """Whether evenly spread windows would decompress so much that `sample_windows` gathers them."""
        return is_costly(self._raster, size, count)

    def close(self) -> None:
        self._raster.close()

    def __enter__(self) -> SceneReader:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _checked(self, window: Window | None) -> Window:
        window = Window(*window) if window else Window.whole(self.shape)
        window.check_inside(self.shape)
        return window
