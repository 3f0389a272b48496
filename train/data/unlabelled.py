"""Speckled data without truth, as two independent observations of each scene: ``noisy`` and ``other``."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from sartorch import io
from sartorch.linalg import pack, unpack
from sartorch.speckle import estimate_correlation, estimate_looks, polsar_scene, simulate, single_look
from sartorch.speckle.fields import as_planes
from sartorch.speckle.simulation.scenes import landscape
from sartorch.speckle.simulation.textures import uniform
from train.data.patterns import chance, pick
from train.data.scene_files import scene_planes, valid_crop
from train.data.stream import Batch, BatchStream


class DatePairs(BatchStream):
    """Crops of two neighbouring dates of a co-registered series, in either order.

    ``dates`` is a folder or glob whose names sort by time, or a list of files; without it a series is
    simulated, to try the experiment. Change between dates is taken for noise, so prefer close ones.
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
        workers: int = 0,
    ) -> None:
        super().__init__(seed, steps_per_epoch, validation_batches, workers)
        self.images, self.side = images, side
        if dates is None:
            truth = polsar_scene(landscape(2 * side, seed))[..., :2, :2]
            series = [pack(simulate(truth, looks or 2, 0.4, seed + date))[None] for date in range(3)]
        else:
            paths = io.find_scenes(dates) if isinstance(dates, str) else dates
            series = [scene_planes(io.read(path, units)) for path in paths]
        if len(series) < 2 or len({date.shape for date in series}) > 1:
            raise ValueError(
                f"expected two or more dates of one shape, not {[tuple(d.shape) for d in series]}"
            )
        self.series = torch.stack(series)
        planes, mask = as_planes(unpack(series[0][:1]))
        self.looks = estimate_looks(planes, mask) if looks is None else torch.tensor([float(looks)])
        self.correlation = estimate_correlation(planes, mask, self.looks).mean().expand(1, 2)

    def draw(self, generator: torch.Generator, index: int) -> Batch:
        def pair() -> Tensor:
            date = pick(generator, len(self.series) - 1)
            crop = valid_crop(list(self.series[date : date + 2].unbind(1)), self.side, generator, share=0.5)
            return crop.flip(0) if chance(generator, 0.5) else crop

        noisy, other = unpack(torch.stack([pair() for _ in range(self.images)], 1))
        looks, correlation = self.looks.repeat(self.images), self.correlation.repeat(self.images, 1)
        return [{"noisy": noisy, "other": other, "looks": looks, "correlation": correlation}]


class ComplexParts(BatchStream):
    """The real and imaginary parts of single-look complex images: two independent halves of a look.

    This is the idea of MERLIN (Dalsasso, Denis and Tupin). ``scenes`` is a file, folder or glob; without
    it a scene is simulated, to try the experiment. Each channel of a scene serves as an image.
    """

    def __init__(
        self,
        scenes: str | None = None,
        images: int = 8,
        side: int = 64,
        seed: int = 0,
        steps_per_epoch: int = 50,
        validation_batches: int = 4,
        workers: int = 0,
    ) -> None:
        super().__init__(seed, steps_per_epoch, validation_batches, workers)
        self.images, self.side = images, side
        if scenes is None:
            channels = [single_look(landscape(2 * side, seed).square().sum(-1), 0.3, seed)]
        else:
            channels = [
                torch.from_numpy(c) for path in io.find_scenes(scenes) for c in io.read_single_look(path)
            ]
        self.channels = [centre_spectrum(channel.to(torch.complex64)) for channel in channels]

    def draw(self, generator: torch.Generator, index: int) -> Batch:
        crops = torch.stack(
            [valid_crop(self.channels, self.side, generator, 0.5) for _ in range(self.images)]
        )
        # Any common phase gives another pair of independent parts.
        angle = uniform(generator, 0, 2 * math.pi)
        parts = torch.view_as_real(crops * complex(math.cos(angle), math.sin(angle)))
        noisy, other = unpack(2 * parts.movedim(-1, 0)[:, :, None].square())
        correlation = torch.stack([lag_one(crop).abs().square() for crop in crops])
        return [
            {
                "noisy": noisy,
                "other": other,
                "looks": torch.full((self.images,), 0.5),
                "correlation": correlation,
            }
        ]


def lag_one(image: Tensor) -> Tensor:
    """The complex correlation ``(2,)`` of an image with itself one row down, and one column right."""
    image = torch.where(image.isfinite(), image, 0)
    products = [(image[1:] * image[:-1].conj()).sum(), (image[:, 1:] * image[:, :-1].conj()).sum()]
    return torch.stack(products) / image.abs().square().sum().clamp(min=1e-30)


def centre_spectrum(image: Tensor) -> Tensor:
    """Remove the Doppler centroid: the two parts are independent only if the spectrum is symmetric."""
    down, right = lag_one(image).angle().double()
    phase = down * torch.arange(image.shape[0])[:, None] + right * torch.arange(image.shape[1])
    return image * torch.polar(torch.ones_like(phase), -phase).to(image.dtype)
