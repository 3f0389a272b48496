"""How much a device is given at once, and the tiles that follow from that."""

from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from sartorch.kernels.backend import backend_name
from sartorch.tasks.arrays import choose_device
from sartorch.tiling import Tile, largest_core, plan_tiles

# What a solver takes for each real number of its input, and what the shipped networks do on the CPU kernels.
_BYTES_PER_VALUE, _FUSED_BYTES_PER_VALUE = 400, 280
# A series solver holds so many copies of its stack besides.
_STACK_COPIES = 3.3
# With torch, GDAL's cache and the tiles that are read and written, a run on the CPU must fit in 2 GB.
_CPU_BYTES, _CPU_SERIES_BYTES = 770 * 10**6, 900 * 10**6
_GPU_TILE_VALUES, _GPU_SERIES_BYTES = 2**22, 2**31
_CPU_CALL_VALUES, _GPU_CALL_VALUES = (2**18, 2**20), (2**18, 2**24)
_CACHE_BYTES_PER_VALUE = 32
# A tile of this many halos a side spends a tenth of its time on the overlap.
_HALOS = 42


class Capacity(NamedTuple):
    """What suits one device.

    Attributes:
        call: the real numbers in one call of a solver.
        tile, network_tile: the most in a tile, for any solver and for the shipped networks.
        series: the bytes for solving a tile of a series.
    """

    call: int
    tile: int
    network_tile: int
    series: int

    def tile_pixels(self, planes: int, halo: int, is_shipped_network: bool = False) -> int:
        """A tile outgrows a call only to waste less on its overlap."""
        most = self.network_tile if is_shipped_network else self.tile
        return min(max((_HALOS * halo) ** 2, self.call // planes), most // planes)

    def series_pixels(self, planes: int, halo: int, bytes_per_pixel: int) -> int:
        """For so many `planes` in a date, and so many bytes in a pixel of all dates."""
        room = self.series / (_STACK_COPIES * bytes_per_pixel + _BYTES_PER_VALUE * planes)
        return min(self.tile_pixels(planes, halo), int(room))


def measure_capacity(device: str | None) -> Capacity:
    """From the processor's cache, or from a GPU's free memory."""
    chosen = choose_device(device)
    if chosen.type != "cuda":
        call = int(np.clip(_cache_bytes() // _CACHE_BYTES_PER_VALUE, *_CPU_CALL_VALUES))
        least = _BYTES_PER_VALUE if backend_name(chosen) == "torch" else _FUSED_BYTES_PER_VALUE
        return Capacity(call, _CPU_BYTES // _BYTES_PER_VALUE, _CPU_BYTES // least, _CPU_SERIES_BYTES)
    unused = torch.cuda.memory_reserved(chosen) - torch.cuda.memory_allocated(chosen)
    # A power of two, so that a run that is resumed is likely to get the same tiles.
    room = 2 ** max((torch.cuda.mem_get_info(chosen)[0] + unused) * 3 // 4, 1).bit_length() // 2
    call = int(np.clip(room // _BYTES_PER_VALUE, *_GPU_CALL_VALUES))
    tile = min(call, _GPU_TILE_VALUES)
    return Capacity(call, tile, tile, min(room, _GPU_SERIES_BYTES))


def choose_tiles(
    shape: tuple[int, int], side: int | None, pixels: int, halo: int, alignment: int = 1
) -> list[Tile]:
    """Tiles of the `side` that the user gave, or else of up to so many `pixels` with their overlap."""
    check_tile(side)
    return plan_tiles(shape, side or largest_core(shape, pixels, halo, alignment), halo, alignment)


def check_tile(side: int | None) -> None:
    if side is not None and side < 16:
        raise ValueError(f"a tile has at least 16 pixels a side, not {side}")


@cache
def _cache_bytes() -> int:
    """The size of the processor's last cache, or a common one where the system does not tell."""
    with suppress(OSError, ValueError):
        files = Path("/sys/devices/system/cpu/cpu0/cache").glob("index*/size")
        return 1024 * max(int(file.read_text().strip().removesuffix("K")) for file in files)
    return 2**24
