"""sartorch train"""

import runpy
import sys
from typing import Annotated

import typer

# Hydra reads its own options.
CONTEXT = {"ignore_unknown_options": True}


def command(
    overrides: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="experiment=NAME [KEY=VALUE]...",
            help="Hydra's overrides and options, such as --multirun, --cfg job or --config-dir FOLDER.",
        ),
    ] = None,
) -> None:
    """Train a denoiser or a whole solver, or redo a paper's figures.

    With no arguments it lists the experiments. A run writes into outputs/DATE/TIME/, and
    despeckle --denoiser takes its weights.safetensors. Add --config-name evaluate to score instead.

    Example: sartorch train experiment=unrolled solver=split_bregman denoiser=dncnn
    """
    arguments, sys.argv = sys.argv, [sys.argv[0], *(overrides or [])]
    try:
        # As the main module, which is what Lightning starts again for each further device.
        runpy.run_module("sartorch.train", run_name="__main__", alter_sys=True)
    finally:
        sys.argv = arguments
