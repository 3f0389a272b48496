"""Random crops of photographs and of parcel maps: the geometry of the training scenes."""

from functools import lru_cache
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional
from torchvision.io import ImageReadMode, decode_image

from sartorch.speckle.simulation.textures import log_uniform, parcels, uniform

_PICTURES = (".png", ".jpg", ".jpeg")
_PARCEL_MAPS = 120
MOST_PARCELS = 900


def chance(generator: torch.Generator, probability: float) -> bool:
    return uniform(generator) < probability


def pick(generator: torch.Generator, count: int) -> int:
    return int(torch.randint(count, (), generator=generator))


def random_crop(image: Tensor, side: int, generator: torch.Generator) -> Tensor:
    """A square ``(..., side, side)`` of ``(..., H, W)``, flipped and transposed at random."""
    top, left = (pick(generator, length - side + 1) for length in image.shape[-2:])
    crop = image[..., top : top + side, left : left + side]
    crop = crop.flip([axis for axis in (-2, -1) if chance(generator, 0.5)])
    return crop.mT if chance(generator, 0.5) else crop


def load_photos(folder: str | Path) -> list[Tensor]:
    """Every PNG and JPEG under a folder, as 8-bit ``(3, H, W)``."""
    paths = sorted(path for path in Path(folder).rglob("*") if path.suffix.lower() in _PICTURES)
    if not paths:
        raise ValueError(f"{folder} holds no PNG or JPEG image")
    images = [decode_image(str(path), ImageReadMode.RGB) for path in paths]
    return [image if image.dtype == torch.uint8 else (image.int() // 257).byte() for image in images]


def photo_crop(photos: list[Tensor], side: int, generator: torch.Generator) -> Tensor:
    """A crop ``(3, side, side)`` in [0, 1], at a random zoom and with its colours shuffled."""
    photo = photos[pick(generator, len(photos))]
    extent = min(round(side * log_uniform(generator, 1, 4)), *photo.shape[1:])
    crop = random_crop(photo, extent, generator)[torch.randperm(3, generator=generator)] / 255
    return functional.interpolate(crop[None], side, mode="bicubic", antialias=True)[0].clamp(0, 1)


def parcel_crop(side: int, generator: torch.Generator) -> Tensor:
    """Labels ``(side, side)`` of at most ``MOST_PARCELS``."""
    return random_crop(_parcel_map(pick(generator, _PARCEL_MAPS), max(256, side)), side, generator)


@lru_cache(maxsize=2 * _PARCEL_MAPS)
def _parcel_map(seed: int, side: int) -> Tensor:
    """Drawing is slow, so maps are kept; their crops and colours still differ every time."""
    generator = torch.Generator().manual_seed(seed)
    count = round(log_uniform(generator, 40, MOST_PARCELS))
    return parcels(
        count, side, generator, log_uniform(generator, 1.5, 7) * (MOST_PARCELS / count) ** 0.3, 120
    )
