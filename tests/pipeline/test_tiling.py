import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sartorch import allocator, pipeline
from sartorch.tiling import largest_core, plan_tiles


def test_tiles_cover_each_pixel_once_with_their_halo_and_have_one_shape():
    rng = np.random.default_rng(0)
    for _ in range(400):
        shape = tuple(int(side) for side in rng.choice([1, 37, 100, *rng.integers(1, 400, 5)], 2))
        size, halo, alignment = int(rng.integers(8, 130)), int(rng.integers(0, 40)), int(2 ** rng.integers(5))
        tiles = plan_tiles(shape, size, halo, alignment)
        covered = np.zeros(shape, int)
        for core, padded in tiles:
            covered[core.slices] += 1
            assert padded.row % alignment == padded.column % alignment == 0
            padded.check_inside(shape)
            core.grown(halo, shape).relative_to(padded).check_inside(padded.shape)
            assert max(padded.shape) < size + 2 * halo + 4 * alignment
        assert (covered == 1).all()
        assert len({tile.padded.shape for tile in tiles}) == 1


@pytest.mark.parametrize("shape", [(2000, 2000), (100, 9000), (9000, 100), (700, 1500), (300, 300)])
def test_the_largest_core_wastes_no_more_than_any_square_that_fits(shape):
    def work(size):
        areas = [tile.padded.height * tile.padded.width for tile in plan_tiles(shape, size, 32)]
        return sum(areas) if max(areas) <= 250_000 else np.inf

    assert work(largest_core(shape, 250_000, 32)) <= min(map(work, range(200, 3000, 23))) < np.inf


def test_a_result_may_be_finer_than_its_input():
    image, fine = np.random.default_rng(0).random((50, 70)), np.zeros((150, 210))

    def enlarge(tiles):
        return [np.kron(tile, np.ones((3, 3))) for tile in tiles]

    def write(window, values):
        fine[window.slices] = values

    pipeline.process_tiles(plan_tiles((50, 70), 16, 3), lambda w: w.crop(image), enlarge, write, factor=3)
    assert_array_equal(fine, enlarge([image])[0])


@pytest.mark.skipif(allocator._glibc() is None, reason="needs glibc with its own settings")
def test_freed_memory_is_kept_within_a_run_and_only_there():
    # In a process of its own: once an allocation has failed, glibc moves the thread to another arena.
    script = """
from resource import RUSAGE_SELF, getrusage
from sartorch.allocator import keeping_freed_memory

def page_faults():
    before = getrusage(RUSAGE_SELF).ru_minflt
    bytearray(b"x") * 2**27
    return getrusage(RUSAGE_SELF).ru_minflt - before

with keeping_freed_memory():
    with keeping_freed_memory():
        page_faults()
    kept = page_faults()
print(kept, page_faults())
"""
    # Dask leaves this in the environment of a process that starts workers.
    untuned = {name: value for name, value in os.environ.items() if not name.startswith("MALLOC_")}
    kept, usual = map(int, subprocess.check_output([sys.executable, "-c", script], env=untuned).split())
    assert kept < usual / 2
