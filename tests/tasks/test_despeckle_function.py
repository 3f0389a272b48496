import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import torch

import sartorch

IMAGE = np.random.default_rng(0).gamma(2, size=(20, 24))
FIELD = sartorch.covariance(IMAGE[..., None] * np.array([1, 1j]))


@pytest.mark.parametrize(
    ("data", "dtype"),
    [
        (IMAGE, "f8"),
        (IMAGE.astype(">f4")[::-1], "f4"),
        ((9 * IMAGE).astype("u2"), "f4"),
        (np.stack([[IMAGE] * 3] * 2), "f8"),
        (IMAGE.astype("c8"), "f4"),
        (FIELD, "c16"),
        (FIELD.astype("c8"), "c8"),
    ],
)
def test_shape_and_precision_are_kept_and_the_input_is_untouched(data, dtype):
    before = data.copy()
    clean = sartorch.despeckle(data, 2)
    assert (type(clean), clean.shape, clean.dtype) == (np.ndarray, data.shape, dtype)
    np.testing.assert_array_equal(data, before)


def test_tensors_stay_tensors_with_gradients_only_if_asked():
    image = torch.tensor(IMAGE)
    assert not sartorch.despeckle(image, 2).requires_grad
    assert sartorch.despeckle(image.requires_grad_(), 2).requires_grad


def test_a_masked_array_keeps_its_mask():
    masked = np.ma.masked_greater(IMAGE, 5)
    np.testing.assert_array_equal(sartorch.despeckle(masked, 2, denoiser="tv").mask, masked.mask)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (np.triu(FIELD), {}, "not Hermitian"),
        (IMAGE, {"looks": 0}, "looks must be positive"),
        (IMAGE, {"looks": -1.0}, "looks must be positive"),
        (IMAGE, {"looks": float("nan")}, "looks must be positive"),
        (IMAGE, {"looks": "four"}, "looks must be a number"),
        (IMAGE, {"looks": [1, 2]}, "2 values for 1 images"),
        (IMAGE[:0], {}, "empty"),
        (IMAGE[0], {}, "two dimensions"),
        (np.log10(IMAGE) - 15, {}, "dB"),
        (FIELD[..., 0], {}, "ambiguous"),
        (FIELD.real, {}, "ambiguous"),
        (FIELD.real[..., 0], {}, "ambiguous"),
        ("scene.tif", {}, "array of numbers"),
        (IMAGE, {"method": "frost"}, "unknown method 'frost'"),
        (IMAGE, {"denoiser": "nlm"}, "unknown denoiser 'nlm'"),
        (IMAGE, {"denoiser": lambda x, sigma: x[..., 1:]}, "the denoiser returned"),
        (IMAGE, {"method": "boxcar", "denoiser": "tv"}, "takes no denoiser"),
        (IMAGE, {"device": "gpu"}, "unknown device"),
        (IMAGE, {"device": "cuda:99"}, "not available"),
    ],
)
def test_bad_input_is_named(data, options, cause):
    with pytest.raises(ValueError, match=cause):
        sartorch.despeckle(data, **options)


def test_despeckling_loads_no_heavy_library():
    program = (
        "import sys, sartorch, numpy; sartorch.despeckle(numpy.ones((9, 9)));"
        "heavy = {'deepinv', 'lightning', 'scipy', 'rasterio', 'matplotlib', 'torch._dynamo'};"
        "print(*heavy & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == []


def test_the_fringes_of_a_real_pair_survive(shared_data):
    pair = scipy.io.loadmat(shared_data / "insar-despeckcl" / "insar_test_data.mat")
    vectors = np.stack([pair["ampl_master"], pair["ampl_slave"] * np.exp(-1j * pair["dphase"])], -1)[
        :128, :128
    ]
    noisy = sartorch.covariance(vectors.astype(np.complex64))
    before, after = noisy[..., 0, 1], sartorch.despeckle(noisy, 1)[..., 0, 1]

    def roughness(cross):
        return np.abs(np.angle(cross[1:] * cross[:-1].conj())).mean()

    assert roughness(after) < 0.3 * roughness(before)
    assert abs(np.angle((before * after.conj()).sum())) < 0.05
    # A 41x41 mean, which blurs the fringes, gives 0.62.
    assert np.cos(np.angle(scipy.ndimage.uniform_filter(before, 9) * after.conj())).mean() > 0.9
