"""Every build of every kernel against the torch code that defines it."""

import os
import shutil

import pytest
import torch

from sartorch import kernels, linalg
from sartorch.kernels.backend import _warn_once
from sartorch.prox import wishart
from sartorch.prox.total_variation import tv, tv_with_dual
from sartorch.speckle import condition

BUILDS = [*kernels.instruction_sets(), pytest.param("cuda", marks=pytest.mark.cuda)]
TOLERANCE = {torch.float32: 5e-4, torch.float64: 1e-9}


@pytest.fixture(params=BUILDS)
def agree(request, monkeypatch):
    def check(function, *inputs):
        monkeypatch.setenv("SARTORCH_BACKEND", "torch")
        expected = function(*inputs)
        on_gpu = request.param == "cuda"
        monkeypatch.setenv("SARTORCH_BACKEND", "" if on_gpu else request.param)
        found = function(*(x.cuda() if on_gpu else x for x in inputs))
        for ours, theirs in zip(found, expected, strict=True):
            assert (ours.cpu() - theirs).abs().max() <= TOLERANCE[theirs.real.dtype] * theirs.abs().max()

    return check


def test_the_install_built_kernels_if_it_had_a_compiler():
    if not shutil.which("g++") or "SARTORCH_BUILD" in os.environ:
        pytest.skip("no compiler, or a partial build")
    assert {"baseline", "scalar"} <= set(kernels.instruction_sets())


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("size", range(1, 13))
def test_eigh(agree, hermitian, size, dtype):
    def rebuilt(matrices):
        values, vectors = linalg.eigh(matrices)
        return values, vectors * values[..., None, :].square() @ vectors.mH

    agree(rebuilt, hermitian(size, 531, dtype=dtype))


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("size", range(1, 7))
def test_matrix_functions_and_the_prox(agree, hermitian, size, dtype):
    first, second = (linalg.pack(hermitian(size, 2, 3, 7, dtype=dtype)) for _ in range(2))
    metric = hermitian(size**2, 2, dtype=dtype).real + torch.eye(size**2)

    def everything(first, second, metric):
        results = [condition(first, 3.0)]
        for name in ("exp", "log", "sqrt"):
            results += [linalg.map_planes(name, first), linalg.map_planes(name, first, second)]
        for beta in (metric, metric[:, 0, 0]):
            inputs = [x.clone().requires_grad_() for x in (linalg.map_planes("log", first), second, beta)]
            x = wishart(inputs[0], inputs[1], 2.0, inputs[2])
            results += [x, *torch.autograd.grad(x, inputs, first)]
        return results

    agree(everything, first, second, metric)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(3, 9, 37), (1, 90, 16), (1, 1, 5), (1, 5, 1)])
def test_total_variation(agree, shape, dtype):
    images, dual = torch.randn(shape, dtype=dtype), torch.randn(shape[0], 2, *shape[1:], dtype=dtype) / 9
    dual[:, 0, -1] = dual[:, 1, :, -1] = 0
    threads = torch.get_num_threads()
    # With more threads than images, the kernel cuts each image into bands.
    torch.set_num_threads(3)
    try:
        agree(lambda x, p: [tv(x, 0.5, 7), *tv_with_dual(x, 0.5, 7, p)], images, dual)
    finally:
        torch.set_num_threads(threads)


def test_the_kernels_also_run_on_threads_of_their_own(hermitian, monkeypatch):
    matrices = hermitian(3, 3000)
    expected = linalg.eigh(matrices)[0]
    monkeypatch.setattr("sartorch.kernels.cpu._torch_thread_pool", lambda: None)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert torch.equal(linalg.eigh(matrices)[0], expected)


def test_an_install_without_kernels_says_so_once(hermitian, monkeypatch):
    monkeypatch.delenv("SARTORCH_BACKEND", raising=False)
    monkeypatch.setattr("sartorch.kernels.cpu.runnable", list)
    _warn_once.cache_clear()
    with pytest.warns(UserWarning, match="slower") as caught:
        linalg.logm(linalg.expm(hermitian(2, 3)))
    assert len(caught) == 1


def test_an_unknown_back_end_is_named(monkeypatch):
    monkeypatch.setenv("SARTORCH_BACKEND", "neon9")
    with pytest.raises(ValueError, match="neon9"):
        kernels.backend_name()
