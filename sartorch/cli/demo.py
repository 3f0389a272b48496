"""sartorch demo"""

from pathlib import Path
from typing import Annotated

import typer

from sartorch.cli._options import Device, Seed


def command(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for sartorch-demo.png.")
    ] = Path("sartorch-demo"),
    method: Annotated[str, typer.Option("--method", help="As for despeckle.")] = "mulog",
    denoiser: Annotated[str | None, typer.Option("--denoiser", help="As for despeckle.")] = None,
    looks: Annotated[float, typer.Option("--looks", help="Number of looks to simulate.")] = 1.0,
    size: Annotated[int, typer.Option("--size", min=16, help="The scene's side in pixels.")] = 384,
    seed: Seed = 0,
    device: Device = None,
) -> None:
    """Despeckle a simulated polarimetric scene, and draw before, after and the residual.

    It needs no data and no network. An earlier sartorch-demo.png is replaced.

    Example: sartorch demo -o demo
    """
    import time

    from sartorch import metrics, speckle
    from sartorch.tasks.despeckling import despeckle

    # The landscape's red, green and blue become double bounce, volume and surface, as in a Pauli picture.
    truth = (speckle.landscape(size, seed)[..., [2, 0, 1]].square() + 0j).diag_embed()
    noisy = speckle.simulate(truth, looks, seed=seed)
    start = time.perf_counter()
    clean = despeckle(noisy, looks, method, denoiser, device)
    seconds = time.perf_counter() - start

    titles = [f"Before: {looks:g}-look PolSAR", f"After: {method}", "Residual: what was removed"]
    path = output / "sartorch-demo.png"
    metrics.save_panels(
        dict(zip(titles, metrics.comparison_panels(clean, noisy, basis="pauli").values(), strict=True)), path
    )
    boxcar = despeckle(noisy, looks, "boxcar", device=device)
    ours, theirs = metrics.wishart_kl(clean, truth), metrics.wishart_kl(boxcar, truth)
    typer.echo(f"despeckled {size}x{size} pixels of 3x3 matrices in {seconds:.1f} s")
    typer.echo(f"Wishart divergence from the truth: {ours:.3f}, against {theirs:.3f} for a 5x5 boxcar")
    typer.echo(f"wrote {path}")
