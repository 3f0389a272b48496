"""Peak memory and time per pixel of `sartorch despeckle`, at full size and at a tenth of it.

    python -m benchmarks.large_scenes [--method boxcar] [--denoiser tv] [--geotiff 10000] [--c3 3000]

Each run is a process of its own. Its time is from file to file, without the imports. Before that, a small
scene shows how much tiles and a border of nodata change the result.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from sartorch import io
from sartorch.io.window import covering_windows

_LOOKS = 4


def make_scene(path: Path, side: int, dimension: int) -> None:
    """Fields of five levels under four-look speckle, written window by window."""
    rng = np.random.default_rng(0)
    format = "geotiff" if dimension == 1 else "polsarpro"
    with io.create_scene(path, (side, side), io.Metadata(), format=format) as writer:
        for window in covering_windows((side, side), 512, 512):
            rows, columns = np.ogrid[window.slices]
            level = (0.01 * 2.0 ** ((rows // 97 + 2 * (columns // 131)) % 5) / _LOOKS).astype(np.float32)
            if dimension == 1:
                writer.write(window, level * rng.standard_gamma(_LOOKS, window.shape, np.float32))
                continue
            vectors = rng.standard_normal((*window.shape, dimension, 2 * _LOOKS), np.float32).view(
                np.complex64
            )
            writer.write(window, level[..., None, None] / 2 * (vectors @ vectors.conj().swapaxes(2, 3)))


def measure(source: Path, output: Path, options: argparse.Namespace) -> None:
    """Despeckle in this process, and print what it cost."""
    import resource

    import rasterio  # noqa: F401 (its import is no part of the time)

    from sartorch.pipeline import DespeckleSettings, despeckle_file

    settings = DespeckleSettings(method=options.method, denoiser=options.denoiser, tile=options.tile)
    settings.solver.eval()
    start, start_cpu = time.perf_counter(), time.process_time()
    despeckle_file(source, output, settings)
    costs = {"wall": time.perf_counter() - start, "cpu": time.process_time() - start_cpu}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps({**costs, "bytes": peak}))


def print_agreement(options: argparse.Namespace) -> None:
    from sartorch.pipeline import DespeckleSettings, despeckle_file

    def decibels(pixels: np.ndarray, tile: int) -> np.ndarray:
        io.write(io.Scene(pixels, io.Metadata(nodata=0.0)), source, overwrite=True)
        settings = DespeckleSettings(method=options.method, denoiser=options.denoiser, tile=tile)
        return 10 * np.log10(
            io.read(despeckle_file(source, output, settings, overwrite=True).output).pixels[0]
        )

    with tempfile.TemporaryDirectory(dir=options.folder) as scratch:
        source, output = Path(scratch, "noisy.tif"), Path(scratch, "clean.tif")
        make_scene(source, 512, 1)
        noisy = io.read(source).pixels
        whole = decibels(noisy, 512)
        tiled = decibels(noisy, 128) - whole
        beside = (decibels(np.where(np.arange(512) < 64, np.nan, noisy), 512) - whole)[:, 64:67]
    print(f"Tiled against whole: {np.mean(tiled**2) ** 0.5:.4f} dB RMS, {abs(tiled).max():.3f} at most")
    print(f"3 columns beside nodata: {beside.mean():+.3f} dB on average, {abs(beside).mean():.3f} unsigned\n")


def run(side: int, dimension: int, folder: str | None) -> dict[str, float]:
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        source, output = (Path(scratch, name + ".tif" * (dimension == 1)) for name in ("noisy", "clean"))
        make_scene(source, side, dimension)
        command = [
            sys.executable,
            "-m",
            "benchmarks.large_scenes",
            *sys.argv[1:],
            "--measure",
            source,
            output,
        ]
        printed = subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE).stdout
    costs: dict[str, float] = json.loads(printed)
    return costs


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--method", default="boxcar")
    parser.add_argument("--denoiser")
    parser.add_argument("--tile", type=int)
    parser.add_argument("--geotiff", type=int, default=10_000, metavar="SIDE", help="0 skips it")
    parser.add_argument("--c3", type=int, default=3_000, metavar="SIDE", help="0 skips it")
    parser.add_argument("--folder", help="where the scenes are written; they take up to 2 GB")
    parser.add_argument("--measure", nargs=2, type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        measure(options.measure[0], options.measure[1], options)
        return
    print_agreement(options)
    print("| scene | side | peak memory, GB | wall, us/pixel | CPU, us/pixel | wall ratio | CPU ratio |")
    print("|---|---|---|---|---|---|---|")
    for name, full, dimension in (("GeoTIFF", options.geotiff, 1), ("C3 folder", options.c3, 3)):
        times = []
        for side in (round(full / 10**0.5), full) if full else ():
            costs = run(side, dimension, options.folder)
            wall, cpu = (1e6 * costs[key] / side**2 for key in ("wall", "cpu"))
            times.append((wall, cpu))
            cells = f"{costs['bytes'] / 1e9:.2f} | {wall:.3f} | {cpu:.3f}"
            ratios = f"{wall / times[0][0]:.2f} | {cpu / times[0][1]:.2f}"
            print(f"| {name} | {side} | {cells} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
