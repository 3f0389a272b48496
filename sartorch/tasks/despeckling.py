"""Despeckling as one function."""

import inspect
import os
from functools import cache
from typing import Any

import torch
from torch import Tensor

from sartorch import solvers
from sartorch.denoisers.registry import DenoiserChoice
from sartorch.solvers import saved
from sartorch.solvers.despeckler import Despeckler
from sartorch.speckle.fields import has_values
from sartorch.tasks.arrays import Device, like_input, to_tensor

METHODS = {
    "mulog": "MuLoG",
    "split-bregman": "SplitBregman",
    "wistv": "WisTV",
    "cauchy": "WaveletCauchy",
    "refined-lee": "RefinedLee",
    "boxcar": "Boxcar",
}
Method = str | os.PathLike[str] | Despeckler


def make_despeckler(method: Method = "mulog", denoiser: DenoiserChoice = None) -> Despeckler:
    """The solver behind a ``method`` and a ``denoiser`` of :func:`despeckle`."""
    if isinstance(method, str) and method in METHODS:
        solver = _named_despeckler(method, denoiser)
    else:
        solver = saved.resolve(method, denoiser)
    if solver is None:
        raise ValueError(
            f"unknown method {method!r}; choose from {', '.join(METHODS)}, or give a solver's file"
        )
    if not isinstance(solver, Despeckler):
        raise ValueError(f"{type(solver).__name__} does not despeckle; it suits superres and form")
    return solver


def _named_despeckler(method: str, denoiser: DenoiserChoice) -> Any:
    kind = getattr(solvers, METHODS[method])
    if denoiser is None:
        return kind()
    whole = saved.around_denoiser(denoiser)
    # The default method gives way to the solver that the weights were trained in.
    if whole is not None and (method == "mulog" or isinstance(whole, kind)):
        return whole
    if "denoiser" not in inspect.signature(kind).parameters:
        raise ValueError(f"method {method!r} takes no denoiser")
    return kind(denoiser=denoiser)


@cache
def _default_despeckler(device: torch.device) -> Despeckler:
    """Kept between calls, because loading it costs more than despeckling a small image."""
    with torch.inference_mode(False):
        return make_despeckler().to(device).eval().requires_grad_(False)


def despeckle(
    data: Any,
    looks: float | Tensor | None = None,
    method: Method = "mulog",
    denoiser: DenoiserChoice = None,
    device: Device = None,
) -> Any:
    """Remove speckle from an image or a batch. NumPy in, NumPy out; tensor in, tensor out.

    Args:
        data: linear intensity ``(..., H, W)``, complex covariances ``(..., H, W, D, D)``, or one
            single-look complex image ``(H, W)``, which gives an intensity. NaN is nodata.
        looks: the equivalent number of looks, or one per image. None estimates it.
        method: ``mulog``, ``split-bregman``, ``wistv``, ``cauchy``, ``refined-lee`` or ``boxcar``. Or a
            solver, its file, or ``pkg.module:Class``.
        denoiser: None for the method's best, ``"tv"``, ``"dncnn"``, ``"drunet"``, ``"bm3d"``, a
            checkpoint's path, ``pkg.module:Class:FILE``, or a callable ``denoiser(x, sigma)`` on
            ``(B, C, H, W)``. A file that training wrote brings its solver.
        device: where to compute. By default a tensor's own device, or a GPU if there is one.

    Gradients are recorded only if ``data`` requires them. To train, call a solver such as ``MuLoG``.

    >>> clean = despeckle(torch.rand(64, 64), looks=4, denoiser="tv")
    """
    tensor = to_tensor(data, device)
    if method == "mulog" and denoiser is None and has_values(tensor):
        solver = _default_despeckler(tensor.device)
    else:
        solver = make_despeckler(method, denoiser)
    # A denoiser left in training mode could mix the images of a batch, and learn from them.
    training = [module for module in solver.modules() if module.training]
    try:
        with torch.set_grad_enabled(tensor.requires_grad and torch.is_grad_enabled()):
            return like_input(solver.to(tensor.device).eval()(tensor, looks), data)
    finally:
        for module in training:
            module.training = True
