"""How much a device is given at once, and the tiles that follow from that."""

from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from sartorch.tasks.arrays import choose_device
from sartorch.tiling import Tile, largest_core, plan_tiles

# A solver takes up to this for each real number of its input, and a run on the CPU must fit in 2 GB.
_BYTES_PER_VALUE = 400
_CPU_TILE_VALUES, _GPU_TILE_VALUES = 1_800_000, 2**22
_CPU_CALL_VALUES, _GPU_CALL_VALUES = (2**18, 2**20), (2**18, 2**24)
_CACHE_BYTES_PER_VALUE = 32
# A solver holds about four copies of a stack of dates.
_CPU_STACK_BYTES, _GPU_STACK_BYTES = 200 * 2**20, 2**29
# A tile of this many halos a side spends a tenth of its time on the overlap.
_HALOS = 42


class Capacity(NamedTuple):
    """The real numbers that suit one `call` of a solver, the most in a `tile`, and the bytes of a `stack`."""

    call: int
    tile: int
    stack: int

    def tile_pixels(self, planes: int, halo: int) -> int:
        """A tile outgrows a call only to waste less on its overlap."""
        return int(np.clip((_HALOS * halo) ** 2, min(self.call, self.tile) // planes, self.tile // planes))


def measure_capacity(device: str | None) -> Capacity:
    """From the processor's cache, or from a GPU's free memory."""
    chosen = choose_device(device)
    if chosen.type != "cuda":
        call = int(np.clip(_cache_bytes() // _CACHE_BYTES_PER_VALUE, *_CPU_CALL_VALUES))
        return Capacity(call, _CPU_TILE_VALUES, _CPU_STACK_BYTES)
    unused = torch.cuda.memory_reserved(chosen) - torch.cuda.memory_allocated(chosen)
    # A power of two, so that a run that is resumed is likely to get the same tiles.
    room = 2 ** max((torch.cuda.mem_get_info(chosen)[0] + unused) * 3 // 4, 1).bit_length() // 2
    call = int(np.clip(room // _BYTES_PER_VALUE, *_GPU_CALL_VALUES))
    return Capacity(call, min(call, _GPU_TILE_VALUES), min(room // 8, _GPU_STACK_BYTES))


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
