"""Image formation, from the files of one aperture to one image."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sartorch import io
from sartorch.io.phase_history import list_files, read_phase_history
from sartorch.io.units import check_units
from sartorch.metrics.inverse_figures import energy_bias
from sartorch.metrics.pictures.files import FORMATS, save_picture
from sartorch.metrics.pictures.inverse import decibel_picture
from sartorch.pipeline.inverse.outputs import staged_picture
from sartorch.tasks.arrays import Device
from sartorch.tasks.image_formation import reconstruct
from sartorch.tasks.point_targets import drop_pulses

SUMMARY_VERSION = 1


def form_files(
    inputs: Sequence[Path],
    output: str | os.PathLike[str],
    size: int = 501,
    spacing: float | None = None,
    *,
    centre: tuple[float, float] = (0.0, 0.0),
    penalty: str | None = "cauchy",
    strength: float = 1.0,
    iterations: int = 20,
    debias: bool = True,
    drop: float = 0.0,
    seed: int = 0,
    units: str = "intensity",
    picture: Path | None = None,
    overwrite: bool = False,
    device: Device = None,
) -> dict[str, Any]:
    """Write the image of :func:`sartorch.form_image`, and return a summary as JSON values.

    ``units`` may also be ``complex``, in a .npy file. ``drop`` is a share of the pulses to leave out.
    """
    output, files = Path(output), list_files(inputs)
    if units != "complex":
        units = check_units(units)
    elif output.suffix.lower() != ".npy":
        raise ValueError(f"a complex image is written as .npy; name the output {output.stem}.npy")
    if output.is_dir():
        raise ValueError(f"{output} is a folder, but all the inputs form one image; name a file")
    io.check_output(output, overwrite, files)
    history = drop_pulses(read_phase_history(files), drop, seed)

    with staged_picture(picture, output, overwrite, files) as staged:
        options: dict[str, Any] = {"strength": strength, "iterations": iterations, "debias": debias}
        formed = reconstruct(history, size, spacing, centre=centre, penalty=penalty, device=device, **options)
        summary = {"size": size, "spacing": formed.spacing, "centre": list(centre)}
        summary |= {"penalty": penalty or "none", **options, "iterations": formed.iterations}
        summary |= {"pulses": int(np.nan_to_num(history.samples).any(-1).sum())}
        if staged:
            save_picture(decibel_picture(formed.image), staged)
        if units == "complex":
            with io.atomic_output(output, overwrite, files) as result, result.open("wb") as stream:
                np.save(stream, formed.image)
        elif output.suffix.lower()[1:] in FORMATS:
            with io.atomic_output(output, overwrite, files) as result:
                save_picture(decibel_picture(formed.image), result)
        else:
            half, step = size * formed.spacing / 2, formed.spacing
            place = io.Georeference(transform=(step, 0, centre[0] - half, 0, -step, centre[1] + half))
            metadata = io.Metadata(units=units, georeference=place, files=tuple(files))
            scene = io.Scene(np.abs(formed.image) ** 2, metadata)
            io.write(scene, output, overwrite, {"task": "form"} | summary)
    bias = energy_bias(formed.image, formed.matched_filter) if penalty and formed.image.any() else None
    return {"version": SUMMARY_VERSION, **summary, "re_db": bias}
