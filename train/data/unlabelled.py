"""Speckled data without truth, as two independent observations of each scene: ``noisy`` and ``other``."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch import io, pipeline
from sartorch.linalg import pack, unpack
from sartorch.speckle import estimate_correlation, estimate_looks, polsar_scene, simulate, single_look
from sartorch.speckle.fields import as_planes
from sartorch.speckle.simulation.scenes import landscape
from sartorch.speckle.simulation.textures import uniform

from .held_out import part_ground
from .patterns import chance, pick, random_crop
from .spectra import centre_spectrum as centre_spectrum
from .spectra import lag_one as lag_one
from .spectra import sub_looks
from .stream import Batch, BatchStream, Group

_TRIES = 200


class Source(NamedTuple):
    """Pixels ``(..., H, W)``, and the ``looks`` ``(1,)`` and ``correlation`` ``(1, 2)`` of their speckle."""

    pixels: Tensor
    looks: Tensor
    correlation: Tensor


class Ground:
    """The sources to crop for training, and those to crop for validation."""

    def __init__(self, parts: Sequence[Sequence[Source]], side: int) -> None:
        self.parts, self.side = parts, side

    @classmethod
    def parted(cls, sources: Sequence[Source], side: int, like: Tensor | None = None) -> "Ground":
        """Hold out a part of each source. For sources on one grid, ``like`` says where it is valid."""
        parts = [[source._replace(pixels=x) for x in part_ground(source.pixels, like)] for source in sources]
        return cls(list(zip(*parts, strict=True)), side)

    def crop(self, generator: torch.Generator, held_out: bool) -> Source:
        """A crop that is at least half valid. It is smaller than ``side`` if the ground is."""
        sources = self.parts[held_out]
        side = min(self.side, max(min(source.pixels.shape[-2:]) for source in sources))
        sources = [source for source in sources if min(source.pixels.shape[-2:]) >= side]
        for _ in range(_TRIES):
            source = sources[pick(generator, len(sources))]
            crop = random_crop(source.pixels, side, generator)
            if crop.isfinite().float().mean() >= 0.5:
                return source._replace(pixels=crop)
        raise ValueError(f"the scenes hold no {side}x{side} window with enough valid pixels")

    def pairs(self, count: int, generator: torch.Generator, held_out: bool) -> Group:
        """Crops of sources ``(2, D*D, H, W)``, each in either order."""
        crops = [self.crop(generator, held_out) for _ in range(count)]
        return _group([c._replace(pixels=c.pixels.flip(0)) if chance(generator, 0.5) else c for c in crops])


class DatePairs(BatchStream):
    """Crops of two neighbouring dates of a co-registered series, in either order and in one polarisation.

    ``dates`` is a folder, a glob or a list of files; without it a series is simulated, to try the
    experiment. Change between dates is taken for noise, so prefer close ones.
    """

    def __init__(
        self,
        dates: str | Sequence[str] | None = None,
        units: str | None = None,
        looks: float | None = None,
        images: int = 8,
        side: int = 64,
        seed: int = 0,
        steps_per_epoch: int = 50,
        validation_batches: int = 4,
        workers: int | None = None,
    ) -> None:
        super().__init__(seed, steps_per_epoch, validation_batches, workers)
        if dates is None:
            truth = polsar_scene(landscape(2 * side, seed))[..., :2, :2]
            stack = torch.stack([simulate(truth, looks or 2, 0.4, seed + date) for date in range(3)])
        else:
            inputs = [dates] if isinstance(dates, str) else list(dates)
            stack = torch.from_numpy(pipeline.read_series(inputs, io.ReadOptions(units=units)))
        #: ``(dates, bands, D*D, H, W)``, with NaN as nodata.
        self.series = (pack(stack)[:, None] if stack.is_complex() else stack[:, :, None]).float()
        sources = []
        for band in self.series.unbind(1):
            fullest = band[int(band.isfinite().flatten(1).sum(1).argmax())]
            speckle = _speckle_of(fullest, looks)
            sources += [Source(band[date : date + 2], *speckle) for date in range(len(band) - 1)]
        # A date that lacks a band leaves nothing to compare.
        sources = [source for source in sources if source.pixels.isfinite().all(0).any()]
        if not sources:
            raise ValueError("no two neighbouring dates have a valid pixel in common")
        self.images, self.ground = images, Ground.parted(sources, side, like=self.series)

    def draw(self, generator: torch.Generator, index: int) -> Batch:
        return [self.ground.pairs(self.images, generator, held_out=False)]

    def draw_held_out(self, generator: torch.Generator, index: int) -> Batch:
        return [self.ground.pairs(self.images, generator, held_out=True)]


class ComplexParts(BatchStream):
    """Independent halves of single-look complex images, of two kinds.

    The real and imaginary parts are the idea of MERLIN (Dalsasso, Denis and Tupin). They keep the pixels,
    but have half a look, and a network that is tuned on them alone drifts at one look, where it is used. So
    half of the images, and all of those for validation, are the halves of the spectrum, which have one.

    ``scenes`` is a file, folder or glob; without it a scene is simulated, to try the experiment. Each channel
    of a scene serves as an image.
    """

    def __init__(
        self,
        scenes: str | None = None,
        images: int = 8,
        side: int = 64,
        seed: int = 0,
        steps_per_epoch: int = 50,
        validation_batches: int = 4,
        workers: int | None = None,
    ) -> None:
        super().__init__(seed, steps_per_epoch, validation_batches, workers)
        if scenes is None:
            channels = [single_look(landscape(2 * side, seed).square().sum(-1), 0.3, seed)]
        else:
            channels = [
                torch.from_numpy(c) for path in io.find_scenes(scenes) for c in io.read_single_look(path)
            ]
        self.channels = [centre_spectrum(channel.to(torch.complex64)) for channel in channels]
        sources = [
            Source(channel, *_speckle_of(channel.abs().square()[None], 1)) for channel in self.channels
        ]
        self.images, self.ground = images, Ground.parted(sources, side)
        # The ground is parted first, since a half of the spectrum mixes neighbouring pixels.
        halves = [[_halves(x, axis) for x in part for axis in (0, 1)] for part in self.ground.parts]
        self.halves = Ground(halves, side)

    def draw(self, generator: torch.Generator, index: int) -> Batch:
        parts = [_parts(self.ground.crop(generator, False), generator) for _ in range(self.images // 2)]
        halves = self.halves.pairs(self.images - len(parts), generator, held_out=False)
        return [halves, _group(parts)] if parts else [halves]

    def draw_held_out(self, generator: torch.Generator, index: int) -> Batch:
        return [self.halves.pairs(self.images, generator, held_out=True)]


def _speckle_of(planes: Tensor, looks: float | None) -> tuple[Tensor, Tensor]:
    """What despeckling will find in a whole image ``(D*D, H, W)``. Training must say the same."""
    planes, mask = as_planes(unpack(planes[None]))
    found = estimate_looks(planes, mask) if looks is None else torch.tensor([float(looks)])
    return found, estimate_correlation(planes, mask, found)


def _parts(crop: Source, generator: torch.Generator) -> Source:
    # Any common phase gives another pair of independent parts.
    angle = uniform(generator, 0, 2 * math.pi)
    parts = torch.view_as_real(crop.pixels * complex(math.cos(angle), math.sin(angle)))
    return Source(2 * parts.movedim(-1, 0)[:, None].square(), crop.looks / 2, crop.correlation)


def _halves(source: Source, axis: int) -> Source:
    return source._replace(pixels=sub_looks(source.pixels, axis).abs().square()[:, None])


def _group(crops: list[Source]) -> Group:
    pixels, looks, correlation = zip(*crops, strict=True)
    noisy, other = unpack(torch.stack(pixels, 1))
    return {"noisy": noisy, "other": other, "looks": torch.cat(looks), "correlation": torch.cat(correlation)}
