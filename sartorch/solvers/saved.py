"""Whole solvers from a file, or from a class that the user names."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torch import nn

from sartorch import denoisers, prox, solvers
from sartorch.denoisers import checkpoints, plugins, registry
from sartorch.denoisers.checkpoints import File
from sartorch.denoisers.checkpoints import save as save
from sartorch.denoisers.descriptions import architectures, build
from sartorch.solvers.base import Solver
from sartorch.solvers.despeckler import Despeckler


def load(path: File, into: nn.Module | None = None, *, classes: Iterable[Any] = ()) -> nn.Module:
    """The solver that :func:`save` or a training run wrote, with its settings, denoiser and weights.

    A file imports nothing: pass any ``classes`` of your own that it holds. Or build the solver, and pass it
    as ``into``.
    """
    if into is not None:
        return checkpoints.load(path, into)
    description, tensors = checkpoints.read(path)
    lookup = checkpoints.lookup_in([solvers, denoisers, prox], classes)
    with checkpoints.explained(path):
        module = checkpoints.rebuild(description["model"], tensors, lookup)
        if "solver" in description:
            around = {**description["solver"], "denoiser": {"architecture": ""}}
            module = build(around, lambda name: lookup(name) if name else lambda: module).eval()
        if not _is_solver(module):
            raise ValueError(
                f"it holds a {type(module).__name__}, which is no solver; pass it as the denoiser"
            )
    return module


def resolve(choice: Any, denoiser: Any = None) -> nn.Module | None:
    """The solver that a user names, or None if ``choice`` names none.

    ``choice`` is a solver, a file, ``pkg.module:Class`` or an entry point of the group ``sartorch.solvers``;
    the last two take ``:FILE`` for their weights. For a file, ``denoiser`` may name the class of your own
    that it holds.
    """
    named = plugins.parse(choice, "sartorch.solvers")
    if named is None and not _is_solver(choice):
        return None
    if denoiser is not None:
        own = registry.parse(denoiser)
        if named is None or named.target or own is None or own.file:
            raise ValueError("a whole solver brings its own denoiser, so give no other")
        named = plugins.Named(own.target, named.file)
    solver = choice if named is None else registry.load_named(named, load)
    if not _is_solver(solver):
        raise ValueError(f"{choice} is no solver; derive it from sartorch.solvers.Despeckler or Solver")
    return solver


def around_denoiser(denoiser: Any) -> nn.Module | None:
    """The solver in the file that a choice of denoiser names. None if it holds a denoiser alone."""
    named = registry.parse(denoiser)
    if named is None or named.file is None or not named.file.is_file():
        return None
    try:
        description = checkpoints.read(named.file, weights=False)[0]
    except checkpoints.NotACheckpoint:
        return None
    outermost = [name.rpartition(".")[2] for name in architectures(description.get("model"))[:1]]
    holds_one = "solver" in description or any(name in dir(solvers) for name in outermost)
    return registry.load_named(named, load) if holds_one else None


def file_of(choice: Any) -> Path | None:
    """The file of weights that a choice of method or denoiser names, if any. Nothing is imported."""
    for named in (registry.parse(choice), plugins.parse(choice, "sartorch.solvers")):
        if named is not None and named.file is not None and named.file.is_file():
            return named.file
    return None


def _is_solver(candidate: Any) -> bool:
    return isinstance(candidate, Solver | Despeckler | solvers.SeriesDespeckler | solvers.Quegan)
