"""sartorch simulate"""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sartorch.cli._looking import whole_numbers
from sartorch.cli._options import Output, Overwrite, Seed, Units
from sartorch.cli._reading import Bands, Dataset, Nodata, read_options

if TYPE_CHECKING:
    from torch import Generator, Tensor

_KINDS = ("intensity", "polsar", "insar", "polinsar")


def command(
    output: Output,
    source: Annotated[
        str,
        typer.Argument(metavar="[SOURCE]", help=f"One of {', '.join(_KINDS)}, or a noise-free scene's file."),
    ] = "polsar",
    truth: Annotated[
        Path | None, typer.Option("--truth", help="Also write the noise-free scene here.")
    ] = None,
    looks: Annotated[float, typer.Option("--looks", help="Number of looks; it may be fractional.")] = 1.0,
    correlation: Annotated[
        float, typer.Option("--correlation", help="Lag-1 intensity correlation of the speckle.")
    ] = 0.0,
    size: Annotated[
        str | None,
        typer.Option("--size", metavar="N|HEIGHTxWIDTH", help="Of a made-up scene; 256 by default."),
    ] = None,
    photo: Annotated[
        Path | None, typer.Option("--photo", help="Make the intensity or polsar scene from this picture.")
    ] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    units: Units = None,
    bands: Bands = None,
    dataset: Dataset = None,
    nodata: Nodata = None,
) -> None:
    """Make a speckled test scene, and its truth.

    Example: sartorch simulate polsar --looks 3 -o noisy.tif --truth truth.tif
    """
    import torch

    from sartorch import io
    from sartorch.speckle.simulation import make_generator, simulate

    if truth and truth.resolve() == output.resolve():
        raise ValueError("--truth and --output name the same file")
    if size and (photo or source not in _KINDS):
        raise ValueError("--size applies only to a made-up scene; a file or a photo brings its own")
    if photo and source not in _KINDS[:2]:
        raise ValueError("--photo makes an intensity or a polsar scene only")
    generator = make_generator(seed)
    if source in _KINDS:
        clean = io.Scene(_made_up(source, _shape(size), photo, generator).numpy())
    elif Path(source).exists():
        clean = io.read(source, options=read_options(units, bands, dataset, nodata, None))
    else:
        raise ValueError(f"{source!r} is no file, and none of {', '.join(_KINDS)}")

    pixels = torch.from_numpy(clean.pixels)
    noisy = simulate(pixels.nan_to_num(0), looks, correlation, generator) + 0 * pixels
    settings = {"simulated": source, "seed": seed}
    results = [(output, noisy.numpy(), settings | {"looks": looks, "correlation": correlation})]
    results += [(truth, clean.pixels, settings)] if truth else []
    # Neither file appears before both are complete.
    with ExitStack() as stack:
        for path, values, recorded in results:
            inputs = [photo] if photo else []
            target = io.create_scene(path, clean.shape, clean.metadata, overwrite, recorded, inputs=inputs)
            stack.enter_context(target).write(io.Window.whole(clean.shape), values)
    typer.echo(f"wrote {' and '.join(str(path) for path, _, _ in results)}")


def _shape(size: str | None) -> tuple[int, int]:
    text = size or "256"
    height, width = whole_numbers(f"{text},{text}" if text.isdecimal() else text, "--size", "HEIGHT,WIDTH")
    if min(height, width) < 8:
        raise ValueError(f"--size must be at least 8, not {size}")
    return height, width


def _made_up(kind: str, shape: tuple[int, int], photo: Path | None, generator: "Generator") -> "Tensor":
    from sartorch.speckle.simulation import scenes

    if kind in ("insar", "polinsar"):
        return (scenes.insar_scene if kind == "insar" else scenes.polinsar_scene)(shape, generator)
    rgb = _read_photo(photo) if photo else scenes.landscape(shape, generator)
    # The floor keeps black from reading as nodata.
    return scenes.polsar_scene(rgb) if kind == "polsar" else rgb.square().mean(-1) + 1e-4


def _read_photo(path: Path) -> "Tensor":
    import numpy as np
    import torch
    from PIL import Image, ImageOps

    with Image.open(path) as image:
        upright = ImageOps.exif_transpose(image)
        if upright.mode in ("I", "F") or upright.mode.startswith("I;"):
            # Converting these to RGB would clip them at 255.
            grey = np.asarray(upright, np.float32).clip(0)
            return torch.from_numpy(grey / (grey.max() or 1))[..., None].expand(-1, -1, 3)
        return torch.from_numpy(np.asarray(upright.convert("RGB"), np.float32) / 255)
