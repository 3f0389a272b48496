"""sartorch info"""

import json
from math import log10
from typing import Annotated, Any

import typer

from sartorch.cli._options import Device, Json, Units
from sartorch.cli._reading import Bands, Calibrate, Dataset, Nodata, Offset, Reciprocal, Scale, read_options

_SLOWER = ", the slower path without fused kernels"


def command(
    scene: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="SCENE...", help="A file, product folder, archive or URL. Several are joined into one."
        ),
    ] = None,
    as_json: Json = False,
    units: Units = None,
    bands: Bands = None,
    dataset: Dataset = None,
    nodata: Nodata = None,
    reciprocal: Reciprocal = None,
    scale: Scale = None,
    offset: Offset = None,
    calibrate: Calibrate = None,
    device: Device = None,
    check: Annotated[
        bool,
        typer.Option("--check", help="Run every kernel against torch on the device, and time the default."),
    ] = False,
) -> None:
    """Show a scene's format, size, channels, units, looks, noise floor and nodata, and the back end.

    Example: sartorch info scene.tif
    """
    if bool(scene) == check:
        raise ValueError("give either a scene to describe, or --check to test the device")
    if not scene:
        _check(device, as_json)
        return
    from sartorch.pipeline.description import describe

    options = read_options(units, bands, dataset, nodata, reciprocal, scale, offset, calibrate)
    facts = describe(scene, options, device)
    if as_json:
        typer.echo(json.dumps(facts, indent=2))
        return
    for label, text in _rows(facts):
        typer.echo(f"{label:<13}{text}")


def _check(device: str | None, as_json: bool) -> None:
    from sartorch.tasks.self_check import check_device, describe_check

    facts = check_device(device)
    typer.echo(json.dumps(facts, indent=2) if as_json else "\n".join(describe_check(facts)))
    if not facts["passed"]:
        raise typer.Exit(1)


def _looks(looks: float | None, span: list[float]) -> str:
    if not looks:
        return "no data"
    return f"{looks:.2f}" + f" ({span[0]:.1f} to {span[1]:.1f} by place)" * (span[1] > 1.05 * span[0])


def _floor(floor: float | None) -> str:
    if floor is None:
        return "no data"
    return f"{floor:.3g} ({10 * log10(floor):.1f} dB) was subtracted" if floor > 0 else "none found"


def _rows(facts: dict[str, Any]) -> list[tuple[str, str]]:
    content = facts["content"] if facts["content"] == "intensity" else f"{facts['content']} matrices"
    grid = "a transform" if facts["transform"] else f"{facts['gcps']} GCPs" if facts["gcps"] else "none"
    correlation = facts["correlation"]
    about = "" if facts["nodata_share_is_exact"] else "about "
    given = {
        name: "; the product's own table is used" * (name in facts["product_gives"])
        for name in ("looks", "noise")
    }
    rows = [
        ("path", facts["path"]),
        ("format", facts["format"]),
        ("size", "{} rows x {} columns".format(*facts["size"])),
        ("content", content + ", from single-look complex data" * facts["single_look"]),
        ("channels", ", ".join(facts["channels"])),
        ("units", f"{facts['units']} ({facts['units_reason']})"),
        (
            "looks",
            ", ".join(map(_looks, facts["looks_by_band"], facts["looks_range_by_band"])) + given["looks"],
        ),
        ("noise floor", ", ".join(map(_floor, facts["noise_floor_by_band"])) + given["noise"]),
        ("correlation", "{:.2f} down, {:.2f} across".format(*correlation) if correlation else "no data"),
        ("nodata", f"{about}{facts['nodata_share']:.1%}"),
        ("grid", f"{grid} in {facts['crs']}" if facts["crs"] else grid),
        (
            "back end",
            f"{facts['backend']} on {facts['device']}{_SLOWER if facts['backend'] == 'torch' else ''}",
        ),
    ]
    if facts["made_by"]:
        rows.append(("made by", f"sartorch {facts['made_by']} {json.dumps(facts['settings'] or {})}"))
    return rows + [("note", note) for note in facts["notes"]]
