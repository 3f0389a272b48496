"""From what a user names to a denoiser."""

import os
from pathlib import Path
from typing import Any

from torch import nn

from sartorch import denoisers
from sartorch.denoisers import checkpoints, plugins
from sartorch.denoisers.calling import Denoiser as Denoiser
from sartorch.denoisers.unrolled import StagedDenoiser

DenoiserChoice = Denoiser | str | os.PathLike[str] | None

SHIPPED = ("default", "fast", "dncnn", "drunet")
_BUILT = {"tv": "TV", "bm3d": "BM3D"}
_WEIGHTS = Path(__file__).with_name("weights")


def resolve(choice: DenoiserChoice) -> Denoiser:
    """The denoiser for None (the default), a name, a checkpoint's path or a callable.

    The names are ``default``, ``fast``, ``tv``, ``dncnn``, ``drunet``, ``bm3d``, and ``deepinv:dncnn`` or
    ``deepinv:drunet``, which download deepinv's published weights. A class of your own is
    ``pkg.module:Class``, or an entry point of the group ``sartorch.denoisers``; ``:FILE`` adds weights.
    """
    if isinstance(choice, type):
        raise ValueError(f"the denoiser {choice.__name__} is a class; pass an instance of it")
    if callable(choice):
        return choice
    name = "default" if choice is None else choice
    if name in SHIPPED:
        return denoisers.load(_WEIGHTS / f"{name}.safetensors")
    if isinstance(name, str) and name in _BUILT:
        return getattr(denoisers, _BUILT[name])()
    if isinstance(name, str) and name.startswith("deepinv:"):
        architecture, _, weights = name.removeprefix("deepinv:").partition(":")
        return denoisers.published(architecture, weights or "download")
    named = parse(name)
    if named is None:
        raise ValueError(
            f"unknown denoiser {str(name)!r}: it is no file, no pkg.module:Class, "
            f"and none of {', '.join([*SHIPPED, *_BUILT])}"
        )
    return load_named(named, denoisers.load)


def resolve_gaussian(choice: DenoiserChoice, solver: str) -> Denoiser:
    """:func:`resolve` for a ``solver`` that needs a plain ``denoiser(x, sigma)``."""
    denoiser = resolve(choice)
    if isinstance(denoiser, StagedDenoiser):
        raise ValueError(
            f"{solver} cannot use {type(denoiser).__name__}, which is trained inside MuLoG and works only "
            "there; try drunet or dncnn"
        )
    return denoiser


def deferred(choice: DenoiserChoice) -> DenoiserChoice:
    """The choice itself: for a config, in which None must stay None and the solver loads the rest."""
    return choice


def parse(choice: Any) -> plugins.Named | None:
    """The class from outside and the file that a choice names, if any. Nothing is imported."""
    if isinstance(choice, str) and (choice in SHIPPED or choice in _BUILT or choice.startswith("deepinv:")):
        return None
    return plugins.parse(choice, "sartorch.denoisers")


def load_named(named: plugins.Named, load: Any) -> Any:
    """What a user named, where ``load(path, classes=...)`` reads a checkpoint."""
    if named.target is None:
        return load(named.file)
    kind = plugins.import_target(named.target)
    if named.file is None:
        built = plugins.instantiate(kind)
        return built.eval() if isinstance(built, nn.Module) else built
    if not named.file.is_file():
        raise ValueError(f"the weights {named.file} of {named.target} do not exist")
    try:
        model = checkpoints.read(named.file, weights=False)[0].get("model")
    except checkpoints.NotACheckpoint:
        return checkpoints.load_plain_weights(named.file, plugins.instantiate(kind))
    held = [name.rpartition(".")[2] for name in checkpoints.architectures(model)]
    if getattr(kind, "__name__", None) not in held:
        raise ValueError(f"{named.file} holds {' with '.join(held)}, and no {named.target}")
    return load(named.file, classes=[kind])
