"""What the comparisons of penalties share: each penalty's best setting, and the table of results."""

import itertools
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sartorch import io
from sartorch.io.units import from_power
from sartorch.speckle.simulation.scenes import landscape

FORMAT_VERSION = 1

Row = dict[str, Any]
Grid = Mapping[str, Any]


def best_setting(grid: Grid, measure: Callable[[Row], Row], figure: str, sign: int = 1) -> Row:
    """The figures where ``sign * figure`` is highest, over every combination of the lists in ``grid``.

    A star marks a value at an end of its list, beyond which there may be a better one.
    """
    lists = {name: values if isinstance(values, list) else [values] for name, values in grid.items()}
    settings = [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]
    figures, best = max(((measure(s), s) for s in settings), key=lambda pair: sign * pair[0][figure])
    swept = [
        f"{name} {best[name]}{'*' * (best[name] in (values[0], values[-1]))}"
        for name, values in lists.items()
        if len(values) > 1
    ]
    return figures | {"setting": ", ".join(swept)}


def write_table(rows: Sequence[Row], output_dir: str) -> list[Row]:
    """Print the rows as a Markdown table, and save them as table.md and table.json."""

    def cell(value: Any) -> str:
        return f"{value:.3f}" if isinstance(value, float) else str(value).replace("|", r"\|")

    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [
        columns,
        ["---"] * len(columns),
        *([cell(row.get(name, "")) for name in columns] for row in rows),
    ]
    table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    print(table, end="")
    Path(output_dir).mkdir(parents=True, exist_ok=True)
    Path(output_dir, "table.md").write_text(table, encoding="utf-8")
    # JSON has no infinity, which LR+ reaches when there is no false alarm.
    plain = json.loads(json.dumps(rows), parse_constant=lambda _: None)
    Path(output_dir, "table.json").write_text(
        json.dumps({"version": FORMAT_VERSION, "rows": plain}, indent=2)
    )
    return list(rows)


def load_scenes(scenes: str | None, side: int, seed: int) -> dict[str, Tensor]:
    """The middle ``side`` pixels of each scene in a folder or glob, as stored; or two procedural scenes."""
    if scenes is None:
        return {f"landscape {seed + n}": landscape(side, seed + n).mean(-1) for n in range(2)}
    images = {}
    for path in io.find_scenes(scenes):
        scene = io.read(path)
        top, left = (max(length - side, 0) // 2 for length in scene.shape)
        values = from_power(scene.intensities[0], "amplitude" if scene.units == "db" else scene.units)
        images[path.stem] = torch.tensor(values[top : top + side, left : left + side], dtype=torch.float32)
    return images
