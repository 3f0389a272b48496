import os
from pathlib import Path

import pytest
import torch

from sartorch import denoisers, kernels


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("no GPU")


def _test_data(name):
    root = os.environ.get("SARTORCH_TEST_DATA")
    if not root or not Path(root, name).is_dir():
        pytest.skip(f"SARTORCH_TEST_DATA does not name a folder that holds {name}/")
    return Path(root, name).resolve()


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real products."""
    return _test_data("data")


@pytest.fixture(scope="session")
def bench():
    """The folder of scenes with truth."""
    return _test_data("bench")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def hermitian():
    """A seeded factory of Hermitian matrices (*batch, D, D), with the given or with positive eigenvalues."""
    generator = torch.Generator().manual_seed(0)

    def make(size, *batch, eigenvalues=None, dtype=torch.complex128):
        noise = torch.randn(*batch, size, size, dtype=torch.complex128, generator=generator)
        if eigenvalues is None:
            eigenvalues = torch.randn(*batch, size, generator=generator).exp()
        vectors = torch.linalg.qr(noise).Q
        matrices = vectors * torch.as_tensor(eigenvalues, dtype=torch.float64)[..., None, :] @ vectors.mH
        return ((matrices + matrices.mH) / 2).to(dtype)

    return make


@pytest.fixture(params=["kernels", "torch"])
def backend(request, monkeypatch):
    """Runs a test on the fused kernels, and again on the torch modules."""
    if request.param == "torch":
        monkeypatch.setenv("SARTORCH_BACKEND", "torch")
    elif kernels.backend_name() == "torch":
        pytest.skip("the kernels are not built")


@pytest.fixture
def informed_network():
    """A factory of untrained informed networks, every one of whose outputs matters."""

    def make(stages=2, widths=(16, 32, 48), opening=True):
        network = denoisers.SpeckleNet(stages, widths, informed=True, opening=opening)
        for stage in network.cascade:
            torch.nn.init.normal_(stage.tail.weight, std=0.02)
            torch.nn.init.normal_(stage.tail.bias, std=0.02)
        return network.requires_grad_(False)

    return make
