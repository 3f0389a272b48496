"""The picture of a change map."""

import os
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_TICKS = 12
_LONGEST_LABEL = 28


def change_figure(
    before: np.ndarray,
    after: np.ndarray,
    score: np.ndarray,
    first_change: np.ndarray,
    labels: Sequence[str],
    shares: Sequence[float] | np.ndarray | None = None,
    caption: str = "",
) -> "Figure":
    """The first and last dates, the statistic, and the changed pixels coloured by their first date.

    All arrays are ``(H, W)``, with NaN as nodata. ``before`` and ``after`` are power, ``score`` is the
    statistic over its threshold, and ``first_change`` indexes ``labels``, or is -1. A series also gets a
    chart of ``shares``, the share of the scene that first changed on each date, by default in the arrays.
    """
    from matplotlib import colormaps
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    names = [name if len(name) <= _LONGEST_LABEL else f"...{name[3 - _LONGEST_LABEL :]}" for name in labels]
    power = np.stack([before, after])
    positive = power[power > 0]
    low, high = np.percentile(positive, (1, 99)) if positive.size else (1.0, 1.0)
    decibels = 10 * np.log10(np.maximum(power, low))
    grey = {"cmap": "gray", "vmin": 10 * np.log10(low), "vmax": 10 * np.log10(high) + 1e-3}
    aspect = float(np.clip(score.shape[0] / score.shape[1], 0.3, 1.5))
    heights = [4.8 * aspect, 4.8 * aspect, *([2.0] if len(names) > 2 else [])]
    figure = Figure((12, sum(heights) + 0.8 * len(heights)), dpi=120, layout="constrained")
    grid = figure.add_gridspec(len(heights), 2, height_ratios=heights)
    axes = [figure.add_subplot(grid[row, column]) for row in (0, 1) for column in (0, 1)]
    if caption:
        figure.suptitle(textwrap.fill(caption, 150), fontsize=10, parse_math=False)
    for panel, image, name in zip(axes, decibels, (names[0], names[-1]), strict=False):
        drawn = panel.imshow(image, **grey)
        panel.set_title(name, parse_math=False)
    figure.colorbar(drawn, ax=axes[1], label="dB", shrink=0.8)

    drawn = axes[2].imshow(np.maximum(score, 0.1), cmap="magma", norm=LogNorm(0.1, 10))
    figure.colorbar(drawn, ax=axes[2], shrink=0.8, format="%g", extend="both")
    axes[2].set_title("Statistic / threshold")

    changed = first_change > -1
    dates = np.arange(1, len(names))
    axes[3].imshow(np.where(np.isnan(decibels[1]), decibels[0], decibels[1]), alpha=0.5, **grey)
    colours = colormaps["turbo" if len(dates) > 1 else "autumn"].resampled(len(dates))
    marks = np.where(changed, first_change, np.nan)
    drawn = axes[3].imshow(marks, cmap=colours, vmin=0.5, vmax=len(names) - 0.5, interpolation="nearest")
    if shares is None:
        counts = np.bincount(first_change[changed].astype(int), minlength=len(names))
        shares = counts / max(np.isfinite(score).sum(), 1)
    axes[3].set_title(f"Changed: {np.sum(shares):.1%}")
    if len(dates) > 1:
        _chart_shares(figure.add_subplot(grid[2, :]), np.asarray(shares), names, colours(dates - 1))
        ticks = dates[:: -(-len(dates) // _MOST_TICKS)]
        bar = figure.colorbar(drawn, ax=axes[3], shrink=0.8, label="first change")
        bar.set_ticks(ticks.tolist(), labels=[names[date] for date in ticks], parse_math=False)
    for panel in axes:
        panel.set(xticks=[], yticks=[])
    return figure


def _chart_shares(chart: "Axes", shares: np.ndarray, names: Sequence[str], colours: np.ndarray) -> None:
    dates = np.arange(len(names))
    chart.bar(dates[1:], 100 * shares[1:], color=colours, label="first changed on this date")
    chart.step(dates, 100 * shares.cumsum(), "k", where="mid", linewidth=1, label="changed by this date")
    ticks = dates[:: -(-len(dates) // (2 * _MOST_TICKS))]
    chart.set_xticks(ticks, [names[date] for date in ticks], rotation=40, ha="right", parse_math=False)
    chart.set(ylabel="% of the scene", ylim=(0, None), xlim=(-0.5, len(names) - 0.5))
    chart.legend(loc="upper left", frameon=False)


def save_change_picture(
    before: np.ndarray,
    after: np.ndarray,
    score: np.ndarray,
    first_change: np.ndarray,
    labels: Sequence[str],
    path: str | os.PathLike[str],
    shares: Sequence[float] | np.ndarray | None = None,
    caption: str = "",
) -> None:
    """Write :func:`change_figure` to a file."""
    change_figure(before, after, score, first_change, labels, shares, caption).savefig(path)
