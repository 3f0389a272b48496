"""Karakus and Achim's Table V: penalties for wake detection, on simulated wakes."""

from collections.abc import Mapping
from pathlib import Path

from sartorch.metrics import save_panels
from sartorch.metrics.inverse_figures import wake_scores
from sartorch.metrics.pictures.inverse import wake_overlay
from sartorch.tasks.wakes import detect_wakes
from sartorch.tasks.wakes.simulation import simulate_wake

from .penalty_tables import Grid, Row, best_setting, write_table


def compare(
    penalties: Mapping[str, Grid], count: int, size: int, visibility: float, seed: int, output_dir: str
) -> list[Row]:
    """Score the arms of ``count`` wakes with each penalty at its best accuracy."""
    cases = [simulate_wake(size, visibility=visibility, seed=seed + n) for n in range(count)]

    def measure(setting: Row) -> Row:
        return wake_scores((detect_wakes(image, **setting), truth) for image, truth in cases)

    rows = [{"penalty": name} | best_setting(grid, measure, "accuracy") for name, grid in penalties.items()]
    panels = {f"seed {seed + n}": wake_overlay(x, detect_wakes(x)) for n, (x, _) in enumerate(cases[:3])}
    save_panels(panels, Path(output_dir, "overlays.png"))
    return write_table(rows, output_dir)
