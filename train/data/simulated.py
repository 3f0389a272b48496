"""Truths with speckle drawn on the fly."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sartorch.linalg import unpack

from .patterns import chance, load_photos
from .speckling import add_speckle, draw_looks, draw_mask
from .stream import Batch, BatchStream, Group
from .truths import TruthMaker


class SimulatedScenes(BatchStream):
    """Groups of ``truth`` and ``noisy`` ``(B, H, W, D, D)``, with each image's ``looks`` and ``correlation``.

    Args:
        batches: the kinds of batch, taken in turn. Each lists its groups as [D, images, side].
        photos: a folder of PNG or JPEG images to build scenes from, beside the procedural ones.
        scenes: a folder or glob of clean SAR scenes, whose crops are then the only truths.
        looks: the lowest and the highest number of looks.
        correlated: the share of images whose speckle is spatially correlated.
        masked: the share of images with nodata.
        doubt: the error in the stated looks and correlation, which in use are estimates. 1 is realistic.
    """

    def __init__(
        self,
        batches: Sequence[Sequence[Sequence[int]]] = (((1, 8, 64),),),
        photos: str | None = None,
        scenes: str | None = None,
        looks: Sequence[float] = (1, 60),
        correlated: float = 0.0,
        masked: float = 0.0,
        doubt: float = 0.0,
        seed: int = 0,
        steps_per_epoch: int = 100,
        validation_batches: int = 8,
        workers: int | None = None,
    ) -> None:
        super().__init__(seed, steps_per_epoch, validation_batches, workers)
        self.batches, self.looks = batches, looks
        self.correlated, self.masked, self.doubt = correlated, masked, doubt
        self.photos = load_photos(photos) if photos else None
        self.scenes = None
        if scenes:
            from .scene_files import SceneCrops

            self.scenes = SceneCrops(scenes)

    def draw(self, generator: torch.Generator, index: int) -> Batch:
        batch = []
        for size, count, side in self.batches[index % len(self.batches)]:
            images = [self._image(size, side, generator) for _ in range(count)]
            batch.append({key: torch.cat([image[key] for image in images]) for key in images[0]})
        return batch

    def _image(self, size: int, side: int, generator: torch.Generator) -> Group:
        truth = self._truth(size, side, generator)
        looks = draw_looks(generator, *self.looks)
        speckled = add_speckle(truth, looks, chance(generator, self.correlated), generator)
        noisy = speckled.planes
        if chance(generator, self.masked):
            noisy = torch.where(draw_mask(side, generator), noisy, torch.nan)
        error = self.doubt * torch.randn(4, generator=generator)
        return {
            "truth": unpack(truth),
            "noisy": unpack(noisy),
            "looks": (looks * (0.05 * error[:1]).exp()).clamp(min=1),
            "correlation": (speckled.correlation + 0.03 * error[1] + 0.015 * error[2:]).clamp(min=0)[None],
        }

    def _truth(self, size: int, side: int, generator: torch.Generator) -> Tensor:
        if self.scenes is not None:
            return self.scenes.truth(size, side, generator)
        return TruthMaker(side, generator, self.photos)(size)
