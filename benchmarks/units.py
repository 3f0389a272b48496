"""How often the units of a bare chip are misread or refused.

Every real Sentinel-1 image is cut to 64 and 128 pixels, and written as a GeoTIFF with no names or tags,
as power, amplitude and dB. Run `python -m benchmarks.units`; `--seed` moves the cuts.
"""

import argparse
import os
import tempfile
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import rasterio

from sartorch import io

_FILES = (
    *("s1-opera-dualpol-stack/*.tif", "s1-opera-rtc-stack/*.tif", "s1-tuwien-forest/*.tif"),
    *("s1-sen1floods11/*S1Hand.tif", "s1-grd-gcps/*.tiff", "slc-s1-azores/*.tiff", "snap-dimap-c2/*.dim"),
    *("insar-s1-phinet/[ms]*.npy", "polsar-mulog/labrador*"),
)
_ENCODINGS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "intensity": lambda x: x,
    "amplitude": np.sqrt,
    "db": lambda x: 10 * np.log10(x),
}
_MOST_CHIPS = 16


def images(root: Path) -> Iterator[tuple[str, np.ndarray]]:
    """Each band of each date, in linear power, and the name of its set."""
    for file in sorted([*root.glob("bench/real/*.npz"), *root.glob("data/s1-opera-training/*.npz")]):
        with np.load(file) as stacks:
            for key in sorted({"noisy", "witness", "series"} & set(stacks)):
                planes = stacks[key].reshape(-1, *stacks[key].shape[-2:])
                yield from ((file.parent.name, plane) for plane in planes)
    for pattern in _FILES:
        for file in sorted(root.glob(f"data/{pattern}")):
            yield from ((file.parent.name, plane) for plane in io.read(file).intensities)


def chips(image: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    for side in (64, 128):
        for _ in range(int(np.clip(image.size // side**2, 1, _MOST_CHIPS))):
            row, column = (rng.integers(max(size - side, 0) + 1) for size in image.shape)
            chip = image[row : row + side, column : column + side]
            if np.isfinite(chip).mean() > 0.2:
                yield chip


def outcome(power: np.ndarray, units: str, path: Path) -> str:
    """One of "right", "refused" and "misread"."""
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.open(path, "w", "GTiff", *power.shape[::-1], 1, dtype="float32") as file,
    ):
        file.write(_ENCODINGS[units](power.astype(np.float32)), 1)
    try:
        with io.open_scene(path) as reader:
            return "right" if reader.metadata.units == units else "misread"
    except ValueError:
        return "refused"


def tally(root: Path, seed: int = 0, every: int = 1) -> dict[str, Counter[str]]:
    """The outcomes by set, on one image in `every`."""
    rng = np.random.default_rng(seed)
    counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
    with tempfile.TemporaryDirectory() as folder:
        for name, image in list(images(root))[::every]:
            for chip in chips(image, rng):
                counts[name].update(outcome(chip, units, Path(folder, "a.tif")) for units in _ENCODINGS)
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    counts = tally(Path(os.environ.get("SARTORCH_TEST_DATA", "../shared")), seed)
    print(f"{'set':<24}{'files':>7}{'misread':>9}{'refused':>9}")
    for name, count in {**counts, "all": sum(counts.values(), Counter())}.items():
        print(f"{name:<24}{count.total():>7}{count['misread']:>9}{count['refused'] / count.total():>9.1%}")


if __name__ == "__main__":
    main()
