"""Speed and peak memory on the CPU, in memory and from file to file, beside the released version.

    git worktree add ../released 3cc82da && (cd ../released && python setup.py build_ext --inplace)
    python -m benchmarks.throughput ../released [--quick] [--only memory fast files stubbed series]

Each measurement is a process of its own, and the two versions take turns. Times leave out imports and the
loading of weights. `series`, which has no released twin, runs only if it is named, and needs 10 GB of disk.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.large_scenes import make_scene
from sartorch import io

_HERE = Path(__file__).resolve().parents[1]
_PARTS = ("memory", "fast", "files", "stubbed", "series")
_CHIP = 120
Figures = dict[str, Any]


class Sizes(NamedTuple):
    """The sides of the scenes, and how many there are."""

    image: int = 1024
    field: int = 256
    geotiff: int = 8000
    c3: int = 2000
    chips: int = 300
    date: int = 2000
    dates: tuple[int, int] = (10, 100)
    product: int = 2048


_QUICK = Sizes(384, 128, 1500, 500, 30, 200, (3, 12), 512)


class Benchmark:
    def __init__(self, released: Path, folder: Path, sizes: Sizes, repeats: int) -> None:
        self.released, self.folder, self.sizes, self.repeats = released, folder, sizes, repeats
        self.measure = cache(self._measure)

    def _measure(self, checkout: Path, case: str, *arguments: object) -> Figures:
        script = Path(__file__).with_name("throughput_case.py")
        environment = os.environ | {"PYTHONPATH": str(checkout), "PYTHONSAFEPATH": "1"}
        if case == "arithmetic":
            environment["SARTORCH_BACKEND"] = "torch"
        command = [sys.executable, str(script), case, json.dumps(arguments, default=str)]
        runs = [
            json.loads(subprocess.check_output(command, env=environment))
            for _ in range(self.repeats if case in ("in_memory", "from_files") else 1)
        ]
        if not Path(runs[0]["package"]).resolve().is_relative_to(checkout):
            raise SystemExit(f"{checkout} holds no sartorch: {runs[0]['package']} was imported")
        return dict(min(runs, key=lambda run: run.get("wall", 0)))

    def scene(self, side: int, dimension: int) -> Path:
        path = self.folder / (f"C3_{side}" if dimension > 1 else f"sigma0_{side}.tif")
        if not path.exists():
            make_scene(path, side, dimension)
        return path

    def dual_pol(self, name: str, count: int, side: int) -> list[Path]:
        """Scenes of the same fields, each with its own speckle."""
        paths = [self.folder / name / f"{number:03}.tif" for number in range(count)]
        rows, columns = np.ogrid[:side, :side]
        level = np.array([0.01, 0.002])[:, None, None] * 2.0 ** ((rows // 47 + 2 * (columns // 61)) % 5)
        for number, path in enumerate(paths):
            if not path.exists():
                pixels = level * np.random.default_rng(number).standard_gamma(4, level.shape, np.float32) / 4
                io.write(io.Scene(pixels.astype(np.float32), io.Metadata(("VV", "VH"))), path)
        return paths

    def compare(self, name: str, pixels: int, wanted: float | None, old: Figures, new: Figures) -> None:
        wall, cpu = (old[key] / new[key] for key in ("wall", "cpu"))
        cells = [f"{1e6 * run['wall'] / pixels:.3f}" for run in (old, new)]
        cells += [f"{wall:.2f}", f"{wanted:g}" if wanted else "", f"{cpu:.2f}"]
        print(
            "|",
            " | ".join([name, *cells, *(f"{run['bytes'] / 1e9:.2f}" for run in (old, new))]),
            "|",
            flush=True,
        )

    def both(self, case: str, *arguments: object) -> list[Figures]:
        return [self.measure(checkout, case, *arguments) for checkout in (self.released, _HERE)]

    def memory(self) -> list[str]:
        remarks = []
        for side, dimension in ((self.sizes.image, 1), (self.sizes.field, 3)):
            old, new = self.both("in_memory", source := self.scene(side, dimension))
            self.compare(f"in memory, D={dimension}, {side}x{side}", side**2, 1.5, old, new)
            remarks.append(self.share(f"The default at D={dimension}", side**2 / new["wall"], source))
        return remarks

    def fast(self) -> list[str]:
        side, source = self.sizes.image, self.scene(self.sizes.image, 1)
        old, new = (
            self.measure(self.released, "in_memory", source),
            self.measure(_HERE, "in_memory", source, "fast"),
        )
        self.compare("`fast` against the released default, D=1", side**2, 6, old, new)
        return [self.share("`fast`", side**2 / new["wall"], source, "fast")]

    def share(self, name: str, pixels_a_second: float, *arguments: object) -> str:
        flops = self.measure(_HERE, "arithmetic", *arguments)["flops"]
        peak, rate = self.measure(_HERE, "peak", self.sizes.product), flops * pixels_a_second
        kinds = [x for x in ("float32", "bfloat16") if x in peak]
        shares = (f"{rate / peak[x]:.0%} of {peak[x] / 1e9:.0f} in {x}" for x in kinds)
        return (
            f"{name} does {flops / 1e3:.0f} kFLOP a pixel, at {rate / 1e9:.0f} GFLOPS. "
            f"Of the peak of matrix products, that is {' and '.join(shares)}."
        )

    def files(self, stubbed: bool = False) -> list[str]:
        sizes = self.sizes
        chips = self.dual_pol("chips", sizes.chips, _CHIP)[0].parent
        cases = (
            (
                f"GeoTIFF, {sizes.geotiff}x{sizes.geotiff}",
                self.scene(sizes.geotiff, 1),
                sizes.geotiff**2,
                None,
            ),
            (f"C3 folder, {sizes.c3}x{sizes.c3}", self.scene(sizes.c3, 3), sizes.c3**2, 2),
            (f"{sizes.chips} dual-pol chips, {_CHIP}x{_CHIP}", chips, sizes.chips * 2 * _CHIP**2, 3),
        )
        ours = []
        for name, source, pixels, wanted in cases:
            old, new = self.both("from_files", source, source == chips, stubbed)
            self.compare(name + ", no solver" * stubbed, pixels, 2 if stubbed else wanted, old, new)
            ours.append(new)
        if stubbed:
            return []
        in_memory = self.measure(_HERE, "in_memory", self.scene(sizes.image, 1))["wall"] / sizes.image**2
        from_file = ours[0]["wall"] / sizes.geotiff**2
        return [
            f"A pixel of the GeoTIFF takes {from_file / in_memory:.2f} times one in memory; the aim is 1.2.",
            f"A chip differs from its result alone by {ours[2]['difference_db']:.1g} dB at most.",
        ]

    def stubbed(self) -> list[str]:
        return self.files(stubbed=True)

    def series(self) -> list[str]:
        side, dates = self.sizes.date, self.dual_pol("dates", max(self.sizes.dates), self.sizes.date)
        alone = self.measure(_HERE, "from_files", dates[0], False, False)["wall"]
        remarks = []
        for count in self.sizes.dates:
            run = self.measure(_HERE, "series", tuple(dates[:count]))
            remarks.append(
                f"{count} dual-pol dates of {side}x{side} take {run['wall'] / count:.2f} s each, "
                f"{run['wall'] / count / alone:.2f} times a date alone, and {run['bytes'] / 1e9:.2f} GB."
            )
        return remarks


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "released", type=Path, help="a checkout of the released commit, with its kernels built"
    )
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS[:-1])
    parser.add_argument("--quick", action="store_true", help="small scenes, on which fixed costs weigh more")
    parser.add_argument(
        "--repeats", type=int, default=1, help="processes for each figure; the fastest counts"
    )
    parser.add_argument("--folder", help="where the scenes are written")
    options = parser.parse_args()
    columns = [
        "case",
        "released, us/pixel",
        "now",
        "times as fast",
        "aim",
        "in CPU time",
        "released, GB",
        "now",
    ]
    print("|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        sizes = _QUICK if options.quick else Sizes()
        benchmark = Benchmark(options.released.resolve(), Path(folder), sizes, options.repeats)
        remarks = [remark for part in options.only for remark in getattr(benchmark, part)()]
    print("", *remarks, sep="\n")


if __name__ == "__main__":
    main()
