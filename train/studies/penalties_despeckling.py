"""Karakus and Achim's Table IV: penalties for despeckling, under gamma and log-normal speckle."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from sartorch.metrics import comparison_panels, power_ratio, psnr, save_panels, smse
from sartorch.prox.priors import GMC, L1, Cauchy, TotalVariation
from sartorch.solvers.wavelet_cauchy import WaveletCauchy
from sartorch.speckle.simulation import make_generator, simulate

from .penalty_tables import Grid, Row, best_setting, load_scenes, write_table

_PRIORS = {"cauchy": Cauchy, "l1": L1, "tv": TotalVariation, "gmc": GMC}


def add_speckle(truth: Tensor, kind: str, looks: float, seed: int) -> Tensor:
    """Multiply by ``gamma`` or ``log-normal`` noise of mean 1 and variance ``1 / looks``."""
    if kind == "gamma":
        return simulate(truth, looks, seed=seed)
    if kind != "log-normal":
        raise ValueError(f"unknown speckle {kind!r}; choose gamma or log-normal")
    variance = math.log1p(1 / looks)
    normal = torch.randn(truth.shape, generator=make_generator(seed))
    return truth * (math.sqrt(variance) * normal - variance / 2).exp()


def compare(
    penalties: Mapping[str, Grid],
    scenes: str | None,
    side: int,
    speckle: Sequence[str],
    looks: Sequence[float],
    seed: int,
    output_dir: str,
) -> list[Row]:
    """Shrink the same sub-bands with each penalty, at its best S/MSE."""
    rows: list[Row] = []
    images = load_scenes(scenes, side, seed)
    for (name, truth), kind, count in itertools.product(images.items(), speckle, looks):
        noisy = add_speckle(truth, kind, count, seed)
        case = {"scene": name, "speckle": kind, "looks": count}
        if not rows:
            save_panels(
                comparison_panels(WaveletCauchy()(noisy, count), noisy), Path(output_dir, "first.png")
            )
        rows.append(case | {"penalty": "noisy"} | _figures(noisy, truth))
        for penalty, grid in penalties.items():
            best = best_setting(grid, partial(_measure, noisy, truth, count), "smse")
            rows.append(case | {"penalty": penalty} | best)
    return write_table(rows, output_dir)


def _measure(noisy: Tensor, truth: Tensor, looks: float, setting: Row) -> Row:
    """With no ``prior`` in the setting, this is the shipped method, whose gamma is local."""
    name = setting.get("prior")
    arguments = {key: value for key, value in setting.items() if key != "prior"}
    solver = WaveletCauchy(prior=_PRIORS[name](**arguments)) if name else WaveletCauchy(**arguments)
    return _figures(solver(noisy, looks), truth)


def _figures(estimate: Tensor, truth: Tensor) -> Row:
    errors = {"psnr": psnr(estimate, truth, "intensity"), "smse": smse(estimate, truth)}
    return errors | {"mean": power_ratio(estimate, truth)}
