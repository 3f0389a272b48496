"""Karakus and Achim's Table III: penalties for image formation."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch

from sartorch.io.phase_history import read_phase_history
from sartorch.metrics import save_panels
from sartorch.metrics.inverse_figures import energy_bias
from sartorch.metrics.pictures.inverse import decibel_picture
from sartorch.operators.projection import Reprojection
from sartorch.prox.priors import Cauchy
from sartorch.tasks.image_formation import form_image, reconstruct
from sartorch.tasks.point_targets import drop_pulses, simulate_points

from .penalty_tables import Grid, Row, best_setting, write_table

_TARGET_RADIUS = 5


def compare(
    penalties: Mapping[str, Grid],
    files: str | None,
    size: int,
    spacing: float,
    held_out: float,
    iterations: int,
    seed: int,
    output_dir: str,
) -> list[Row]:
    """Form an image from some pulses, with each penalty at the setting that best predicts the others.

    RE cannot choose the setting, since an image that is left as the matched filter has an RE of zero. It is
    given for the whole image and for the brightest target. With no ``files``, the scene is 40 random points.
    A setting holds arguments of ``form_image``, or if it names no penalty, those of ``Cauchy``.
    """
    if files:
        history = read_phase_history(files)
    else:
        random = np.random.default_rng(seed)
        points = random.uniform(-0.45, 0.45, (40, 2)) * size * spacing
        amplitudes = 10 ** random.uniform(-1.5, 0, 40) * np.exp(2j * np.pi * random.random(40))
        history = simulate_points(points, amplitudes, snr=10, seed=seed)
    kept = drop_pulses(history, held_out, seed)
    unseen, physics = np.isnan(kept.samples), Reprojection(history, (size, size), spacing)
    if not unseen.any():
        raise ValueError(f"held_out = {held_out} leaves no pulse to predict")
    back_projection = form_image(kept, size, spacing, penalty=None)
    brightest = np.unravel_index(np.abs(back_projection).argmax(), (size, size))
    target = tuple(slice(max(at - _TARGET_RADIUS, 0), at + _TARGET_RADIUS + 1) for at in brightest)

    def measure(setting: Row) -> Row:
        options = setting if "penalty" in setting else {"penalty": Cauchy(**setting)}
        formed = reconstruct(kept, size, spacing, iterations=iterations, debias=False, **options)
        error = (physics.A(torch.from_numpy(formed.image)).numpy() - history.samples)[unseen]
        return {
            "held_out_db": 20 * math.log10(np.linalg.norm(error) / np.linalg.norm(history.samples[unseen])),
            "re_image": energy_bias(formed.image, formed.matched_filter),
            "re_target": energy_bias(formed.image[target], formed.matched_filter[target]),
            "iterations": formed.iterations,
            "picture": decibel_picture(formed.image),
        }

    rows: list[Row] = [
        {"penalty": name} | best_setting(grid, measure, "held_out_db", -1) for name, grid in penalties.items()
    ]
    panels = {"back-projection": decibel_picture(back_projection)}
    save_panels(panels | {row["penalty"]: row.pop("picture") for row in rows}, Path(output_dir, "images.png"))
    return write_table(rows, output_dir)
