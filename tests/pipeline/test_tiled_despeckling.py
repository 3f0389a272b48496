import os
import threading

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import sartorch
from sartorch import io, pipeline
from sartorch.pipeline import DespeckleSettings, capacity, despeckle_file
from sartorch.pipeline.patches import Patch
from sartorch.pipeline.tile_solver import TileSolver

BOXCAR = DespeckleSettings(looks=3, method="boxcar", tile=32)


def run(source, output, **settings):
    despeckle_file(source, output, DespeckleSettings(**{"denoiser": "tv", **settings}))
    return io.read(output)


def decibels(first, second):
    return 10 * np.log10(first / second)


@pytest.mark.parametrize("batch", [1, 3])
def test_streaming_keeps_few_tiles_in_memory_and_reads_beside_the_computing(batch):
    stack = np.random.default_rng(0).random((3, 100, 90))
    result, held, threads = np.zeros((100, 90)), [0], set()

    def read(window):
        held.append(held[-1] + 1)
        threads.add(threading.current_thread())
        return list(window.crop(stack))

    def write(window, values):
        held.append(held[-1] - 1)
        result[window.slices] = values

    tiles = pipeline.plan_tiles((100, 90), 10, 2)
    pipeline.process_tiles(tiles, read, lambda group: [sum(dates) for dates in group], write, batch=batch)
    assert_allclose(result, stack.sum(0))
    assert max(held) <= 5 * batch
    assert threading.current_thread() not in threads


def test_a_sample_is_bounded_and_finds_a_band_that_is_nearly_empty(scene_file):
    def add_band(pixels):
        sparse = np.full_like(pixels, np.nan)
        sparse[300:303, 400:403] = 7
        return np.stack([pixels, sparse])

    with io.open_scene(scene_file("a.npy", (700, 900), edit=add_band)) as reader:
        counts = np.isfinite(pipeline.sample_scene(reader, values=2**16).pixels).sum(axis=(1, 2))
    assert 2**15 <= counts[0] <= 2**17
    assert counts[1] >= 9


def test_tiles_give_the_result_of_the_function(scene_file, tmp_path):
    source = scene_file(shape=(200, 230))
    whole = sartorch.despeckle(io.read(source).pixels, denoiser="tv")
    difference = decibels(run(source, tmp_path / "out.tif", tile=64).pixels, whole)
    assert np.sqrt(np.mean(difference**2)) < 0.01
    assert abs(difference).max() < 0.1


def test_units_do_not_change_the_result(scene_file, tmp_path):
    results = {
        units: run(scene_file(units=units), tmp_path / f"{units}.tif")
        for units in ("intensity", "amplitude", "db")
    }
    for units, result in results.items():
        assert result.units == units
        assert abs(decibels(result.pixels, results["intensity"].pixels)).max() < 0.01


def test_the_basis_does_not_change_the_result(tmp_path):
    vectors = np.random.default_rng(0).normal(size=(40, 50, 3, 4, 2)).astype("f4").view("c8")[..., 0]
    vectors[:, 25:, 0] += 2 * vectors[:, 25:, 2]
    scene = io.Scene(vectors @ vectors.conj().swapaxes(2, 3))
    for basis in "CT":
        io.write(scene.in_basis(basis), tmp_path / basis, format="polsarpro")
    c3, t3 = (run(tmp_path / basis, tmp_path / f"clean {basis}") for basis in "CT")
    assert t3.metadata.basis == "T"
    assert_allclose(t3.in_basis("C").pixels, c3.pixels, atol=1e-3 * abs(c3.pixels).mean())


def test_a_border_of_zeros_does_not_bleed(scene_file, tmp_path):
    plain = run(scene_file(shape=(200, 100)), tmp_path / "plain.tif", looks=3).pixels[0]
    source = scene_file(shape=(200, 100), edit=lambda pixels: pixels * (np.arange(100) >= 20))
    cut = run(source, tmp_path / "cut.tif", looks=3, tile=16 * 4)
    assert_array_equal(cut.mask.all(axis=0), np.arange(100) >= 20)
    assert abs(decibels(cut.pixels[0], plain)[:, 20:23].mean()) < 0.3


def test_empty_tiles_and_bands_stay_empty_and_an_empty_scene_is_an_error(scene_file, tmp_path):
    def blank(pixels):
        pixels[:60] = np.nan
        return np.stack([pixels, pixels * np.nan])

    report = despeckle_file(source := scene_file(edit=blank), tmp_path / "out.tif", BOXCAR)
    assert_array_equal(np.isnan(io.read(report.output).pixels), np.isnan(io.read(source).pixels))
    with pytest.raises(ValueError, match="every pixel is nodata"):
        despeckle_file(scene_file(edit=lambda pixels: pixels * np.nan), tmp_path / "none.tif", BOXCAR)


@pytest.mark.parametrize(
    "error",
    [torch.OutOfMemoryError(), MemoryError(), RuntimeError("DefaultCPUAllocator: can't allocate memory")],
)
def test_the_batch_of_tiles_shrinks_until_it_fits(error):
    room, sizes = [2], []

    def denoiser(x, sigma):
        if len(x) > room[0]:
            raise error
        sizes.append(len(x))
        return x

    tiles = [Patch(tile, 1.0) for tile in np.random.default_rng(0).gamma(1, 1, (8, 1, 16, 16))]
    solver = TileSolver(sartorch.MuLoG(denoiser), "cpu", values=8 * 16 * 16)
    solver.calibrations = solver.calibrate(tiles[0])
    together = solver(tiles)
    assert set(sizes) == {2}
    assert_allclose(together, [solver([tile])[0] for tile in tiles])
    room[0] = 0
    with pytest.raises(type(error)):
        solver(tiles)


def test_tiles_follow_the_free_memory_of_a_gpu(monkeypatch):
    monkeypatch.setattr(capacity, "choose_device", torch.device)
    for name in ("memory_reserved", "memory_allocated"):
        monkeypatch.setattr(torch.cuda, name, lambda device: 0)

    def with_free(gigabytes):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (int(gigabytes * 1e9), 0))
        return capacity.measure_capacity("cuda")

    assert with_free(1).tile < with_free(4).tile <= with_free(40).tile < with_free(40).call
    assert with_free(1).call * 400 < 1e9
    assert with_free(3.9) == with_free(4)


@pytest.mark.cuda
def test_a_gpu_gives_the_result_of_the_cpu(scene_file, tmp_path):
    source = scene_file(shape=(200, 400))
    cpu, gpu = (run(source, tmp_path / f"{device}.tif", device=device, tile=64) for device in ("cpu", "cuda"))
    assert abs(decibels(cpu.pixels, gpu.pixels)).max() < 0.01


def interrupt(source, output):
    shares = []

    def advance(share):
        shares.append(share)
        if len(shares) == 5:
            raise OSError("the disk is full")

    with pytest.raises(OSError, match="full"):
        despeckle_file(source, output, BOXCAR, advance=advance)
    assert not output.exists()


def test_a_failed_run_resumes_even_if_a_saved_tile_is_damaged(scene_file, tmp_path):
    source, output = scene_file(), tmp_path / "out.tif"
    interrupt(source, output)
    saved = sorted(tmp_path.rglob("*.tile"))
    saved[0].write_bytes(saved[0].read_bytes()[:200])
    assert despeckle_file(source, output, BOXCAR).resumed_tiles == len(saved) - 1 >= 4
    despeckle_file(source, tmp_path / "clean.tif", BOXCAR)
    assert output.read_bytes() == (tmp_path / "clean.tif").read_bytes()
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("changed", ["input", "settings"])
def test_tiles_of_another_request_are_not_reused(scene_file, tmp_path, changed):
    interrupt(source := scene_file(), tmp_path / "out.tif")
    if changed == "input":
        os.utime(source, (0, 0))
    settings = BOXCAR if changed == "input" else DespeckleSettings(looks=4, method="boxcar", tile=32)
    assert despeckle_file(source, tmp_path / "out.tif", settings).resumed_tiles == 0
