import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from benchmarks.artefacts import band_limited, clutter
from sartorch import io
from sartorch.speckle.estimation.correlation import estimate_correlation
from sartorch.speckle.estimation.looks import estimate_looks
from sartorch.speckle.fields import as_planes
from sartorch.speckle.noise import estimate_noise
from sartorch.speckle.simulation import simulate
from sartorch.speckle.simulation.scenes import insar_scene, landscape, polsar_scene


def estimates(data):
    """(B, 3): the looks and both correlations."""
    planes, mask = as_planes(torch.as_tensor(data))
    return torch.cat([estimate_looks(planes, mask)[:, None], estimate_correlation(planes, mask)], 1)


def check(data, looks, correlation=(0, 0), share=0.1, margin=0.06):
    found = estimates(data)[0].tolist()
    assert found[0] == pytest.approx(looks, rel=share)
    assert found[1:] == pytest.approx(correlation, abs=margin)


@pytest.mark.parametrize("correlation", [(0, 0), (0.6, 0.2), (0.8, 0.8)])
@pytest.mark.parametrize("looks", [1, 4.4, 30])
def test_fields_of_intensity(looks, correlation):
    fields = torch.randn(6, 6).exp().repeat_interleave(45, 0).repeat_interleave(45, 1)
    check(simulate(fields, looks, correlation), looks, correlation, share=0.12)


@pytest.mark.parametrize("looks", [1, 2, 9])
def test_matrices_see_through_any_texture_of_power(hermitian, looks):
    truth = hermitian(3, dtype=torch.complex64) * torch.randn(64, 64, 1, 1).exp()
    assert estimates(simulate(truth, looks))[0, 0] == pytest.approx(looks, rel=0.05)


def test_fringes_and_missing_cross_terms_do_not_mislead():
    check(simulate(insar_scene(128), 6), 6, share=0.15)
    check(simulate(polsar_scene(landscape(128)), 4) * torch.eye(3), 4, share=0.15)


def test_saturation_targets_and_mosaics_are_passed_over():
    image = simulate(torch.randn(4, 4).exp().repeat_interleave(50, 0).repeat_interleave(50, 1), 4)
    image[::50], image[:, ::50], image[:70, :70], image[120::17, ::23] = torch.nan, torch.nan, 9.0, 1e4
    check(image, 4)


def test_a_small_island_of_data_is_found_in_a_large_image():
    image = torch.full((1500, 1500), torch.nan)
    image[700:790, 333:420] = simulate(torch.ones(90, 87), 3)
    check(image, 3)


@pytest.mark.parametrize("band", [0.72, 0.75])
def test_the_faint_correlation_of_slight_oversampling_is_found(band):
    image = abs(band_limited(clutter(512, seed=2), band)) ** 2
    found = estimate_noise(*as_planes(torch.as_tensor(image))).correlation[0].tolist()
    assert found == pytest.approx([np.sinc(band) ** 2] * 2, abs=0.05)


def test_copied_columns_count_as_their_share_of_correlation():
    image = simulate(torch.ones(160, 160), 4)[:, (torch.arange(200) * 0.8).long()]
    check(image, 4, (0, 0.2))


def test_units_rounding_and_batch_mates_do_not_matter():
    images = simulate(landscape(96).square().movedim(2, 0), 3, 0.3)
    expected = estimates(images)
    for scale in (1e-12, 1e12):
        torch.testing.assert_close(estimates(images * scale), expected, rtol=1e-3, atol=1e-3)
    torch.testing.assert_close(estimates(images[1]), expected[1:2], rtol=1e-4, atol=1e-4)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(estimates(images), expected)


def test_a_rough_hint_changes_little():
    planes, mask = as_planes(simulate(torch.ones(96, 96), 4, 0.5))
    for hint in (2.0, 8.0):
        assert estimate_correlation(planes, mask, torch.tensor([hint]))[0].tolist() == pytest.approx(
            [0.5, 0.5], abs=0.05
        )


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (1, 40), (33, 5)])
def test_tiny_constant_and_empty_images_give_numbers_in_range(shape, size):
    truth = torch.eye(size, dtype=torch.complex64).expand(*shape, size, size)
    found = estimates(torch.stack([simulate(truth, 1), truth, truth * 0, truth * torch.nan]))
    assert ((found[:, 0] >= 1) & (found[:, 0] <= 1000)).all()
    assert ((found[:, 1:] >= 0) & (found[:, 1:] < 0.3)).all()


@pytest.mark.parametrize(("size", "side"), [(1, 600), (3, 40)])
def test_nothing_waits_for_a_gpu(size, side):
    with FakeTensorMode():
        planes = torch.empty(2, size**2, side, side, device="cuda")
        mask = torch.empty(2, 1, side, side, dtype=torch.bool, device="cuda")
        correlation = estimate_correlation(planes, mask, estimate_looks(planes, mask))
    assert (correlation.device.type, correlation.shape) == ("cuda", (2, 2))


def test_the_bench(bench):
    for path in bench.glob("*.npz"):
        case = np.load(path)
        correlation = {"d1-camera-L4-correlated": 0.6, "d2-bay-L1-correlated": 0.33}.get(path.stem, 0)
        # This truth is a real image, and keeps some white grain of its own; see docs/looks.md.
        share = 0.2 if path.stem == "d1-port-L4" else 0.1
        check(case["noisy"], float(case["looks"]), (correlation, correlation), share)


def test_real_single_look_speckle(shared_data):
    assert 0.9 < estimates(io.read(shared_data / "slc-isce3" / "winnipeg.h5").pixels)[0, 0] < 1.15
