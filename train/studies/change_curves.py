"""ROC curves and detection against SNR of the three change tests, for each kind of change."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from sartorch.solvers.low_rank.glrt import ChangeTest, Equality, LowRankEquality, Proportionality
from sartorch.tasks.change.series import as_series
from sartorch.tasks.change.simulation import roc_area, roc_curve, simulate_series

from .penalty_tables import Row, write_table


@torch.no_grad()
def compare(
    side: int,
    window: int,
    dates: int,
    size: int,
    rank: int,
    snrs_db: Sequence[float],
    roc_snr_db: float,
    fluctuations_db: Sequence[float],
    strengths: Mapping[str, float],
    pfa: float,
    seed: int,
    output_dir: str,
) -> list[Row]:
    """Test the last date against the others in ``side`` x ``side`` independent windows per point.

    Each test's threshold is the quantile of its own statistic on unchanged windows, so that all are
    compared at the same true false-alarm rate.
    """
    if roc_snr_db not in snrs_db:
        raise ValueError(f"roc_snr_db must be one of snrs_db, not {roc_snr_db}")
    tests: dict[str, ChangeTest] = {
        "proportionality": Proportionality(rank),
        "low-rank": LowRankEquality(rank),
        "equality": Equality(),
    }
    generator, everywhere = torch.Generator().manual_seed(seed), torch.ones(side * window, side * window)
    centres = torch.arange(everywhere.numel()).view_as(everywhere)[
        window // 2 :: window, window // 2 :: window
    ]
    truth = torch.arange(2 * side**2) >= side**2

    def statistics(change: str, snr_db: float, fluctuation_db: float) -> dict[str, Tensor]:
        strength = strengths.get(change, 0.0)
        stack = simulate_series(
            everywhere,
            change,
            dates,
            size,
            rank,
            snr_db,
            fluctuation_db,
            strength,
            patch=window,
            seed=generator,
        )
        planes, counts = as_series(stack).windows_at(window, centres.flatten())
        return {name: test.of_planes(planes, counts, date=-1) for name, test in tests.items()}

    figures = [
        Figure((3.6 * len(strengths), 3.2 * len(fluctuations_db)), layout="constrained") for _ in range(2)
    ]
    roc_axes, snr_axes = (f.subplots(len(fluctuations_db), len(strengths), squeeze=False) for f in figures)
    rows: list[Row] = []
    for i, fluctuation_db in enumerate(fluctuations_db):
        unchanged = [statistics("none", snr_db, fluctuation_db) for snr_db in snrs_db]
        for j, change in enumerate(strengths):
            detected: dict[str, list[float]] = {name: [] for name in tests}
            for snr_db, null in zip(snrs_db, unchanged, strict=True):
                row: Row = {"change": change, "fluctuation, dB": fluctuation_db, "SNR, dB": snr_db}
                for name, values in statistics(change, snr_db, fluctuation_db).items():
                    both = torch.cat([null[name], values])
                    detected[name].append(float((values > null[name].quantile(1 - pfa)).double().mean()))
                    row |= {f"AUC, {name}": roc_area(both, truth), f"detected, {name}": detected[name][-1]}
                    if snr_db == roc_snr_db:
                        roc_axes[i, j].semilogx(*roc_curve(both, truth), label=name)
                rows.append(row)
            for name, rates in detected.items():
                snr_axes[i, j].plot(snrs_db, rates, "o-", label=name)
            common = {"title": f"{change}, {fluctuation_db:g} dB of fluctuation", "ylim": (-0.02, 1.02)}
            roc_axes[i, j].set(
                xlabel="false alarms", ylabel=f"detected at {roc_snr_db:g} dB", xlim=(1e-3, 1), **common
            )
            snr_axes[i, j].set(xlabel="SNR, dB", ylabel=f"detected at {pfa:g} false alarms", **common)
    for figure, name in zip(figures, ("roc.png", "detection.png"), strict=True):
        figure.axes[0].legend()
        figure.savefig(Path(output_dir, name))
    return write_table(rows, output_dir)
