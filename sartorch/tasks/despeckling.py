"""Despeckling as one function."""

import inspect
import os
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import nn

from sartorch import checks, solvers
from sartorch.denoisers.registry import DenoiserChoice
from sartorch.kernels.tracing import untransformed
from sartorch.solvers import saved
from sartorch.solvers.despeckler import Despeckler
from sartorch.speckle.fields import has_values
from sartorch.tasks.arrays import Device, is_labelled, like_input, to_tensor

METHODS = {
    "mulog": "MuLoG",
    "split-bregman": "SplitBregman",
    "wistv": "WisTV",
    "cauchy": "WaveletCauchy",
    "refined-lee": "RefinedLee",
    "boxcar": "Boxcar",
}
SERIES_METHODS = ("mulog", "quegan")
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
        raise ValueError(f"{type(solver).__name__} does not despeckle; it suits superres")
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


def make_series_despeckler(method: str = "mulog", denoiser: DenoiserChoice = None) -> Any:
    """The solver behind a ``method`` and a ``denoiser`` of :func:`despeckle_series`."""
    if checks.one_of("method for a series", method, SERIES_METHODS) == "quegan":
        if denoiser is not None:
            raise ValueError("method 'quegan' takes no denoiser")
        return solvers.Quegan()
    solver = make_despeckler(method, denoiser)
    if not isinstance(solver, solvers.MuLoG):
        raise ValueError(f"a series is despeckled by MuLoG, and {denoiser} holds a {type(solver).__name__}")
    return solvers.SeriesDespeckler(solver)


@cache
def _shipped(make: Callable[..., nn.Module], denoiser: str | None, device: torch.device) -> nn.Module:
    """Kept between calls, because loading it costs more than despeckling a small image."""
    with untransformed(), torch.inference_mode(False):
        return make("mulog", denoiser).to(device).eval().requires_grad_(False)


def _solve(
    make: Callable[..., nn.Module], method: Any, denoiser: Any, data: Any, device: Device, **options: Any
) -> Any:
    if is_labelled(data):
        from sartorch.tasks.labelled.despeckling import despeckle_labelled

        return despeckle_labelled(make(method, denoiser), data, device, **options)
    tensor = to_tensor(data, device)
    is_shipped = denoiser is None or (isinstance(denoiser, str) and denoiser in ("default", "fast"))
    if method == "mulog" and is_shipped and has_values(tensor):
        solver = _shipped(make, denoiser, tensor.device)
    else:
        solver = make(method, denoiser)
    looks = options.pop("looks")
    looks = to_tensor(looks, tensor.device) if isinstance(looks, np.ndarray) else looks
    # A despeckler of the user's own need not know the options that are not used.
    options = {name: value for name, value in options.items() if value is not None and value is not False}
    if isinstance(options.get("noise"), np.ndarray):
        options["noise"] = to_tensor(options["noise"], tensor.device)
    with untransformed():
        solver.to(tensor.device)
    # A denoiser left in training mode could mix the images of a batch, and learn from them.
    training = [module for module in solver.modules() if module.training]
    try:
        with torch.set_grad_enabled(tensor.requires_grad and torch.is_grad_enabled()):
            result = solver.eval()(tensor, looks, **options)
    finally:
        for module in training:
            module.training = True
    return (
        tuple(like_input(x, data) for x in result) if isinstance(result, tuple) else like_input(result, data)
    )


def despeckle(
    data: Any,
    looks: Any = None,
    method: Method = "mulog",
    denoiser: DenoiserChoice = None,
    device: Device = None,
    *,
    noise: Any = None,
    return_uncertainty: bool = False,
) -> Any:
    """Remove speckle from an image or a batch. NumPy in, NumPy out; tensor in, tensor out.

    Args:
        data: linear intensity ``(..., H, W)``, complex covariances ``(..., H, W, D, D)``, or one
            single-look complex image ``(H, W)``, which gives an intensity. NaN is nodata. Or an xarray
            DataArray or Dataset, whose axes are found by name.
        looks: the equivalent number of looks, one per image, or a raster ``(..., H, W)``. None estimates
            them, and where they vary.
        method: ``mulog``, ``split-bregman``, ``wistv``, ``cauchy``, ``refined-lee`` or ``boxcar``. Or a
            solver, its file, or ``pkg.module:Class``.
        denoiser: None for the method's best, ``"fast"``, ``"tv"``, ``"dncnn"``, ``"drunet"``, ``"bm3d"``, a
            checkpoint's path, ``pkg.module:Class:FILE``, or a callable ``denoiser(x, sigma)`` on
            ``(B, C, H, W)``. A file that training wrote brings its solver.
        device: where to compute. By default a tensor's own device, or a GPU if there is one.
        noise: the thermal floor that was subtracted, in linear power, given as ``looks`` are. None estimates
            it, and 0 says that there is none.
        return_uncertainty: also return the standard deviation ``(..., H, W)`` of the span's error, in dB.

    Gradients are recorded only if ``data`` requires them. To train, call a solver such as ``MuLoG``.

    >>> clean = despeckle(torch.rand(64, 64), looks=4, denoiser="tv")
    """
    options = {"looks": looks, "noise": noise, "return_uncertainty": return_uncertainty}
    return _solve(make_despeckler, method, denoiser, data, device, **options)


def despeckle_series(
    stack: Any,
    looks: Any = None,
    denoiser: DenoiserChoice = None,
    device: Device = None,
    *,
    method: str = "mulog",
    noise: Any = None,
    return_mean: bool = False,
) -> Any:
    """Remove speckle from co-registered dates, each with the help of the others. Change stays on its date.

    Args:
        stack: linear intensities ``(T, H, W)`` or ``(T, C, H, W)``, or complex covariances
            ``(T, H, W, D, D)``, in order of time. NaN is where a date has no pixel. Or an xarray
            DataArray or Dataset, whose axes are found by name.
        looks: of a single date: a number, one per date, or a raster. None estimates them.
        method: ``mulog``, or ``quegan`` for Quegan's filter in a 7x7 window.
        return_mean: also return the mean over the despeckled dates.

    ``denoiser``, ``device`` and ``noise`` are as for :func:`despeckle`.

    >>> dates = despeckle_series(torch.rand(4, 32, 32), looks=1)
    """
    options = {"looks": looks, "noise": noise, "return_mean": return_mean}
    return _solve(make_series_despeckler, method, denoiser, stack, device, **options)
