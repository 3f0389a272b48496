"""The laws that every despeckler obeys, on seeded random scenes."""

import numpy as np
import pytest
import torch

import sartorch
from sartorch import speckle
from sartorch.tasks.despeckling import METHODS

CHOICES = [*((method, None) for method in METHODS), ("mulog", "tv"), ("mulog", "drunet")]


@pytest.fixture(params=CHOICES, ids=lambda choice: "-".join(filter(None, choice)))
def despeckle(request):
    method, denoiser = request.param

    def run(data, looks=2):
        if method == "cauchy" and np.ndim(data) > 3:
            # It takes intensities alone, so a field's first channel stands in, as 1x1 matrices.
            data = data[..., :1, :1]
        return sartorch.despeckle(data, looks, method, denoiser, device="cpu")

    return run


def scene(size, seed=0, looks=2, shape=(26, 35)):
    truth = speckle.polinsar_scene(shape, seed)[..., :size, :size]
    return speckle.simulate(truth, looks, seed=seed)


def assert_same(found, expected, tolerance=3e-3):
    """Entry by entry, relative to each pixel's span."""
    span = torch.einsum("...ii", expected).real[..., None, None]
    assert ((found - expected).abs() / span).max() < tolerance


@pytest.mark.parametrize(("size", "looks"), [(1, 1), (2, 1.5), (3, 1), (4, 9), (6, 1)])
def test_the_result_is_hermitian_positive_definite(despeckle, size, looks):
    clean = despeckle(scene(size, size, looks), looks)
    assert torch.equal(clean, clean.mH)
    assert torch.linalg.eigvalsh(clean.cdouble()).min() > 0


@pytest.mark.parametrize(("size", "looks"), [(1, None), (3, 2)])
def test_units_do_not_matter(despeckle, size, looks):
    noisy = scene(size)
    expected = despeckle(noisy, looks)
    for factor in (1e-12, 3.7, 1e12):
        assert_same(despeckle(factor * noisy, looks) / factor, expected)


@pytest.mark.parametrize("size", [1, 3])
def test_batch_mates_and_earlier_calls_do_not_matter(despeckle, size):
    first, second = scene(size, 1), 1e4 * scene(size, 2, looks=9)
    second[:9] = torch.nan
    alone = despeckle(first, None)
    assert_same(despeckle(torch.stack([second, first]), None)[1], alone)
    assert torch.equal(despeckle(first, None), alone)


@pytest.mark.parametrize("size", [1, 3])
def test_a_nan_stays_nan_and_spoils_no_other(despeckle, size, request):
    noisy = scene(size)
    holed = noisy.clone()
    holed[4, 5, 0, 0] = torch.nan
    clean = despeckle(holed)
    assert clean[4, 5].isnan().all()
    assert clean.isfinite().all((-2, -1)).sum() == 26 * 35 - 1
    change = torch.einsum("...ii", clean).real / torch.einsum("...ii", despeckle(noisy)).real
    change = change.log().abs()
    assert change.nanmedian() < 0.02
    # Beside the hole, refined Lee may pick another of its half windows.
    near = 0.6 if "refined-lee" in request.node.name else 0.15
    assert change[:8, :9].nan_to_num().max() < near
    assert max(change[8:].max(), change[:, 9:].max()) < 0.1


def test_dark_and_indefinite_pixels_are_repaired(despeckle):
    noisy = scene(2)
    noisy[3, 3], noisy[10:20, 10:25] = -1e-3 * torch.eye(2), 0
    noisy[6, 6] = torch.tensor([[1, 1.01], [1.01, 1]]) * noisy[6, 6, 0, 0]
    assert torch.linalg.eigvalsh(despeckle(noisy).cdouble()).min() > 0


@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (1, 9), (24, 24)])
def test_a_constant_image_stays_near_its_level(despeckle, shape):
    np.testing.assert_allclose(despeckle(np.full(shape, 7.0), 4), 7, rtol=0.15)


def test_a_two_by_two_image_stays_within_its_range(despeckle):
    clean = despeckle(np.array([[1.0, 2.0], [4.0, 3.0]]))
    assert 0.9 < clean.min() <= clean.max() < 4.4


def test_an_image_without_data_comes_back_without_data(despeckle):
    assert despeckle(torch.full((2, 9, 9, 2, 2), torch.nan + 0j), None).isnan().all()
