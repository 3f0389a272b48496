"""Karakus and Achim's Table II: penalties for super-resolution."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

from torch import Tensor

from sartorch.metrics import psnr, save_panels, ssim
from sartorch.metrics.pictures.inverse import super_resolution_panels
from sartorch.operators.blur import BlurDecimate
from sartorch.tasks.super_resolution import bicubic, degrade, super_resolve

from .penalty_tables import Grid, Row, best_setting, load_scenes, write_table


def compare(
    penalties: Mapping[str, Grid], scenes: str | None, side: int, bsnr: float, seed: int, output_dir: str
) -> list[Row]:
    """Degrade each scene as the paper does, and restore it with each penalty at its best PSNR."""
    rows = []
    for number, (name, image) in enumerate(load_scenes(scenes, side, seed).items()):
        truth = image[: len(image) // 2 * 2, : image.shape[1] // 2 * 2]
        coarse = degrade(truth, bsnr=bsnr, seed=seed)
        smooth = bicubic(coarse[None, None], BlurDecimate())[0, 0]
        rows.append({"scene": name, "penalty": "bicubic"} | _figures(smooth, truth))
        for penalty, grid in penalties.items():
            best = best_setting(grid, partial(_measure, coarse, truth, bsnr), "psnr")
            rows.append({"scene": name, "penalty": penalty} | best)
        panels = super_resolution_panels(
            super_resolve(coarse, bsnr=bsnr, penalty="cauchy").square(), coarse.square()
        )
        save_panels(panels, Path(output_dir, f"scene{number}.png"))
    return write_table(rows, output_dir)


def _measure(coarse: Tensor, truth: Tensor, bsnr: float, setting: Row) -> Row:
    return _figures(super_resolve(coarse, bsnr=bsnr, **setting), truth)


def _figures(estimate: Tensor, truth: Tensor) -> Row:
    ratio = psnr(estimate, truth, "intensity")
    return {"psnr": ratio, "ssim": ssim(estimate, truth, "intensity"), "rmse": 10 ** (-ratio / 20)}
