"""The pictures at the top of the tasks' pages: ``python -m benchmarks.task_pictures [NAME...]``.

All but the wake need the data folder in SARTORCH_TEST_DATA.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from benchmarks.inverse import data_path
from sartorch import despeckle, despeckle_series, detect_wakes, form_image, io, pipeline, super_resolve
from sartorch.io.phase_history import read_phase_history
from sartorch.metrics import intensity_picture, save_panels
from sartorch.metrics.pictures.inverse import decibel_picture, wake_overlay
from sartorch.operators.blur import BlurDecimate
from sartorch.pipeline.change import detect_change_files
from sartorch.tasks.super_resolution import bicubic
from sartorch.tasks.wakes import simulate_wake

_FOLDER, _WIDTH = Path(__file__).parents[1] / "docs" / "images", 860


def despeckling(path: Path) -> None:
    power = io.read(min(data_path("slc-s1-azores").glob("*.tiff"))).pixels[0]
    images = {"Sentinel-1, one look": power, "sartorch despeckle": despeckle(power, 1)}
    crop = np.s_[110:440, 480:900]
    scale = images["sartorch despeckle"][crop]
    save_panels({title: intensity_picture(image[crop], scale) for title, image in images.items()}, path)


def series(path: Path) -> None:
    stack = pipeline.read_series([data_path("s1-opera-dualpol-stack")])
    images = {"One date": stack, "Alone": despeckle(stack), "With --series": despeckle_series(stack)}
    scale = images["With --series"][10, 0]
    save_panels({title: intensity_picture(image[10, 0], scale) for title, image in images.items()}, path)


def change(path: Path) -> None:
    detect_change_files([data_path("s1-opera-dualpol-stack")], path.with_suffix(".tif"))


def superres(path: Path) -> None:
    power = torch.from_numpy(io.read(min(data_path("s1-opera-dualpol-stack").glob("*VV.tif"))).pixels[0])
    smooth = bicubic(power.sqrt()[None, None], BlurDecimate(grid="footprint"))[0, 0].square()
    images = {"Bicubic": smooth, "sartorch superres": super_resolve(power, grid="footprint")}
    save_panels({title: intensity_picture(image, power) for title, image in images.items()}, path)


def formation(path: Path) -> None:
    history = read_phase_history(data_path("gotcha/pass1/HH"))
    penalties = {"Back-projection": None, "sartorch form": "cauchy"}
    images = {title: form_image(history, penalty=name)[:400, :400] for title, name in penalties.items()}
    save_panels({title: decibel_picture(image) for title, image in images.items()}, path)


def wakes(path: Path) -> None:
    sea = simulate_wake(400, heading=60, visibility=1.5, seed=3)[0].numpy()
    sea[186:214, 186:214] = np.median(sea)
    save_panels(
        {"Input": intensity_picture(sea), "sartorch wakes": wake_overlay(sea, detect_wakes(sea))}, path
    )


def main() -> None:
    makers = {maker.__name__: maker for maker in (despeckling, series, change, superres, formation, wakes)}
    if unknown := set(sys.argv[1:]) - set(makers):
        raise SystemExit(f"unknown picture {unknown.pop()}; choose from {', '.join(makers)}")
    _FOLDER.mkdir(exist_ok=True)
    for name in sys.argv[1:] or makers:
        with tempfile.TemporaryDirectory() as scratch:
            makers[name](Path(scratch, "picture.png"))
            picture = Image.open(Path(scratch, "picture.png")).convert("RGB")
        picture.thumbnail((_WIDTH, _WIDTH), Image.Resampling.LANCZOS)
        picture.save(_FOLDER / f"{name}.jpg", quality=72, optimize=True)


if __name__ == "__main__":
    main()
