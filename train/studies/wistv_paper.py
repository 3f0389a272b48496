"""Tables I and II of the WisTV paper, on our scenes."""

from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor

from sartorch import io, metrics, speckle
from sartorch.solvers.despeckler import Despeckler

from .penalty_tables import Row, write_table

_HEADINGS = {
    "radiometry": "Ra",
    "correlation_amplitude": "Ca",
    "correlation_phase": "Cp",
    "entropy": "En",
    "anisotropy": "An",
    "alpha": "Al",
    "co_polar": "Pco",
    "cross_polar": "Pcr",
}
_DIRECTIONS = {"horizontal": "HD", "vertical": "VD"}


@torch.no_grad()
def reproduce(
    solvers: Mapping[str, Despeckler],
    side: int,
    looks: float,
    scene: str | None,
    scene_looks: float | None,
    seed: int,
    output_dir: str,
) -> list[Row]:
    """Table I on a simulated scene, and Table II on the quad-pol ``scene``, or without one on the same."""
    truth = speckle.polsar_scene(speckle.landscape(side, seed))
    simulated = speckle.simulate(truth, looks, seed=seed)
    real = simulated if scene is None else torch.from_numpy(io.read(scene).in_basis("C").pixels)
    if real.ndim != 4 or real.shape[-1] != 3:
        raise ValueError(f"{scene} does not hold quad-pol 3x3 matrices")

    first = _despeckle(solvers, simulated, looks, Path(output_dir, "simulated.png"))
    second = _despeckle(solvers, real, looks if scene is None else scene_looks, Path(output_dir, "real.png"))
    return [
        *write_table(
            [_against_truth(name, x, truth) for name, x in first.items()], f"{output_dir}/simulated"
        ),
        *write_table([_against_noisy(name, x, real) for name, x in second.items()], f"{output_dir}/real"),
    ]


def _despeckle(
    solvers: Mapping[str, Despeckler], noisy: Tensor, looks: float | None, picture: Path
) -> dict[str, Tensor]:
    results = {name: solver(noisy, looks) for name, solver in solvers.items()}
    panels = {name: metrics.pauli_picture(x, noisy) for name, x in ({"noisy": noisy} | results).items()}
    metrics.save_panels(panels, picture, columns=3)
    return results


def _against_truth(name: str, estimate: Tensor, truth: Tensor) -> Row:
    errors = metrics.polarimetric_errors(estimate, truth)
    edges = metrics.epd_roa(estimate, truth)
    return {
        "method": name,
        "kl": metrics.wishart_kl(estimate, truth),
        **{_HEADINGS[indicator]: error for indicator, error in errors.items()},
        "ENL": round(metrics.enl(estimate, metrics.flattest_region(truth, 16))),
        **{f"EPD-{_DIRECTIONS[direction]}": sum(values) / len(values) for direction, values in edges.items()},
    }


def _against_noisy(name: str, estimate: Tensor, noisy: Tensor) -> Row:
    channels = ("HH", "HV", "VV")
    looks = metrics.channel_enl(estimate, metrics.flattest_region(noisy))
    row: Row = {"method": name} | {f"ENL {c}": round(x) for c, x in zip(channels, looks, strict=True)}
    for direction, values in metrics.epd_roa(estimate, noisy).items():
        row |= {f"{c}-{_DIRECTIONS[direction]}": x for c, x in zip(channels, values, strict=True)}
    return row | {"power": metrics.power_ratio(estimate, noisy)}
