"""sartorch show"""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sartorch.cli._looking import (
    Noisy,
    NoisyDataset,
    Part,
    images_of,
    read_companion,
    read_part,
    rectangle,
    whole_numbers,
)
from sartorch.cli._options import Output, Overwrite, Units
from sartorch.cli._reading import Bands, Dataset, Nodata, Reciprocal, read_options

if TYPE_CHECKING:
    from sartorch.io import Scene


def command(
    scene: Annotated[
        list[Path],
        typer.Argument(metavar="SCENE...", help="A file or product folder. Several are joined into one."),
    ],
    output: Output,
    kind: Annotated[
        str,
        typer.Option(
            "--kind",
            metavar="auto|intensity|pauli|phase|coherence|interferogram",
            help="By default Pauli colours for matrices, and grey for each intensity band.",
        ),
    ] = "auto",
    noisy: Noisy = None,
    pair: Annotated[
        str | None,
        typer.Option("--pair", metavar="I,J", help="The channels, from 1, of phase and coherence."),
    ] = None,
    window: Part = None,
    largest: Annotated[
        int, typer.Option("--largest", min=1, help="Skip pixels to stay within this side.")
    ] = 2048,
    overwrite: Overwrite = False,
    units: Units = None,
    bands: Bands = None,
    dataset: Dataset = None,
    noisy_dataset: NoisyDataset = None,
    nodata: Nodata = None,
    reciprocal: Reciprocal = None,
) -> None:
    """Draw a scene as a picture. With --noisy, draw before, after and the residual side by side.

    Example: sartorch show clean.tif --noisy scene.tif -o comparison.png
    """
    from sartorch import io, metrics
    from sartorch.metrics.pictures.files import picture_format

    picture_format(output)
    options = read_options(units, bands, dataset, nodata, reciprocal)
    with io.open_scene(scene, options=options) as reader:
        io.check_output(output, overwrite, reader.metadata.files)
        part = rectangle(window, "--window", reader.shape)
        step = math.ceil(max(part.shape) / largest)
        scenes = [read_part(reader, part, step)]
        if noisy:
            scenes.append(read_companion(noisy, options, noisy_dataset, reader, part, step))

    channels = _channel_pair(pair, len(scenes[0].channels))
    rows = list(zip(*(_images(one, kind) for one in scenes), strict=True))
    panels: dict[str, Any] = {}
    for index, images in enumerate(rows):
        band = f"{index + 1}. {scenes[0].channels[index]}" if len(rows) > 1 else ""
        if noisy:
            compared = metrics.comparison_panels(images[0], images[1], kind, pair=channels)
            panels |= {f"{band}  {title}".strip(): rgba for title, rgba in compared.items()}
        else:
            panels[band] = metrics.picture(images[0], kind, pair=channels)
    with io.atomic_output(
        output, overwrite, [file for one in scenes for file in one.metadata.files]
    ) as staged:
        if len(panels) == 1:
            metrics.save_picture(panels[""], staged)
        else:
            metrics.save_panels(panels, staged, 3 if noisy else min(len(panels), 4))
    typer.echo(f"wrote {output}" + f", from one pixel in {step} each way" * (step > 1))


def _channel_pair(text: str | None, count: int) -> tuple[int, int] | None:
    if text is None:
        return None
    first, second = whole_numbers(text, "--pair", "I,J")
    if first == second or not (1 <= first <= count and 1 <= second <= count):
        raise ValueError(f"--pair takes two different channels from 1 to {count}, not {text}")
    return first - 1, second - 1


def _images(scene: "Scene", kind: str) -> list[Any]:
    """For colours, dual-pol intensities become one diagonal matrix."""
    import numpy as np

    if kind != "pauli" or scene.is_covariance:
        return list(images_of(scene))
    if len(scene.pixels) != 2:
        raise ValueError("Pauli colours need matrices, or two intensity bands chosen with --bands")
    return [np.moveaxis(scene.pixels, 0, -1)[..., None] * np.eye(2, dtype=np.complex64)]
