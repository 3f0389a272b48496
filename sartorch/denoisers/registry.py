"""From what a user names to a denoiser."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import Tensor

from sartorch import denoisers

Denoiser = Callable[[Tensor, Any], Tensor]
DenoiserChoice = Denoiser | str | os.PathLike[str] | None

SHIPPED = ("default", "dncnn", "drunet")
_WEIGHTS = Path(__file__).with_name("weights")


def resolve(choice: DenoiserChoice) -> Denoiser:
    """The denoiser for None (the default), a name, a checkpoint's path or a callable.

    The names are ``default``, ``tv``, ``dncnn``, ``drunet``, ``bm3d``, and ``deepinv:dncnn`` or
    ``deepinv:drunet``, which download deepinv's published weights.
    """
    if callable(choice):
        return choice
    name = "default" if choice is None else choice
    if name in SHIPPED:
        return denoisers.load(_WEIGHTS / f"{name}.safetensors")
    if name == "tv":
        return denoisers.TV()
    if name == "bm3d":
        return denoisers.bm3d()
    if isinstance(name, str) and name.startswith("deepinv:"):
        architecture, _, weights = name.removeprefix("deepinv:").partition(":")
        return denoisers.published(architecture, weights or "download")
    if isinstance(name, str | os.PathLike) and Path(name).is_file():
        return denoisers.load(name)
    raise ValueError(
        f"unknown denoiser {str(name)!r}: it is no file, and none of {', '.join(SHIPPED)}, tv, bm3d"
    )
