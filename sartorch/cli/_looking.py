"""Reading scenes to look at or to measure: a part of each, alike in basis and band order."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from sartorch.io import ReadOptions, Scene, SceneReader, Window

Part = Annotated[
    str | None,
    typer.Option("--window", metavar="ROW,COLUMN,HEIGHT,WIDTH", help="Use only this part of the scene."),
]
Noisy = Annotated[Path | None, typer.Option("--noisy", help="The scene before despeckling.")]
NoisyDataset = Annotated[
    str | None, typer.Option("--noisy-dataset", metavar="NAME", help="--dataset, for --noisy alone.")
]
_STRIP_PIXELS = 2**21


def whole_numbers(text: str, option: str, names: str) -> list[int]:
    """The numbers of an option, parted by commas, spaces or an x; ``names`` says how many there are."""
    parts = text.lower().replace("x", " ").replace(",", " ").split()
    if len(parts) != len(names.split(",")) or not all(part.isdecimal() for part in parts):
        raise ValueError(f"{option} takes whole numbers {names}, not {text!r}")
    return [int(part) for part in parts]


def rectangle(text: str | None, option: str, shape: tuple[int, int]) -> "Window":
    """The window that an option names, or the whole image."""
    from sartorch.io import Window

    if text is None:
        return Window.whole(shape)
    window = Window(*whole_numbers(text, option, "ROW,COLUMN,HEIGHT,WIDTH"))
    window.check_inside(shape)
    return window


def read_part(reader: "SceneReader", window: "Window", step: int = 1) -> "Scene":
    """Every ``step``-th pixel of a window, in the lexicographic basis. Skipping keeps the speckle."""
    import numpy as np

    from sartorch.io import Scene

    rows, strips = step * max(_STRIP_PIXELS // (step * window.width), 1), []
    for top in range(0, window.height, rows):
        strip = window._replace(row=window.row + top, height=min(rows, window.height - top))
        scene = reader.read(strip).in_basis("C")
        strips.append(
            (scene.pixels[::step, ::step] if scene.is_covariance else scene.pixels[:, ::step, ::step]).copy()
        )
    return Scene(np.concatenate(strips, 0 if scene.is_covariance else 1), scene.metadata)


def read_companion(
    path: Path,
    options: "ReadOptions",
    dataset: str | None,
    main: "SceneReader",
    window: "Window",
    step: int = 1,
) -> "Scene":
    """:func:`read_part` of a scene that must be on the grid of ``main``, with its bands in that order."""
    from sartorch.io import Scene, open_scene

    with open_scene(path, options=replace(options, dataset=dataset or options.dataset)) as reader:
        if reader.shape != main.shape:
            raise ValueError(
                "{} has {}x{} pixels, but the estimate has {}x{}".format(path, *reader.shape, *main.shape)
            )
        scene = read_part(reader, window, step)
    wanted = main.metadata.channels
    if len(scene.channels) != len(wanted):
        raise ValueError(f"{path} has {len(scene.channels)} channels, but the estimate has {len(wanted)}")
    if len(wanted) > 1 and scene.is_covariance != (main.metadata.basis is not None):
        raise ValueError(f"of {path} and the estimate, one holds matrices and the other intensities")
    if scene.is_covariance or sorted(set(scene.channels)) != sorted(wanted):
        return scene
    order = [scene.channels.index(name) for name in wanted]
    return Scene(scene.pixels[order], replace(scene.metadata, channels=wanted))


def images_of(scene: "Scene") -> Sequence[Any]:
    """The scene's one field of matrices, or its bands."""
    return [scene.pixels] if scene.is_covariance else list(scene.pixels)
