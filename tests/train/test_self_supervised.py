"""Tuning without truth: its pairs, its held-out ground and its verdict."""

import numpy as np
import pytest
import torch

from sartorch import io, speckle
from sartorch.denoisers import checkpoints
from tests.train.launching import launch, smoke
from train.data.spectra import centre_spectrum, sub_looks
from train.data.unlabelled import ComplexParts, DatePairs
from train.verdict import compare


def drawn(draw, key="noisy", batches=20):
    generator = torch.Generator().manual_seed(0)
    return [group[key].real for index in range(batches) for group in draw(generator, index)]


def test_a_pair_is_two_dates_of_one_polarisation(tmp_path):
    for day in range(1, 4):
        for name, level in {"VV": 0.1, "VH": 0.01}.items():
            pixels = speckle.simulate(torch.full((40, 40), level), 9, seed=day)
            io.write(io.Scene(pixels.numpy()), tmp_path / f"S1_202401{day:02}T120000_{name}.tif")
    data = DatePairs(str(tmp_path), "intensity", side=24)
    noisy, other = (torch.cat(drawn(data.draw, key)).flatten(1).mean(1) for key in ("noisy", "other"))
    assert (noisy / other).log().abs().max() < 0.1
    assert noisy.min() < 0.02 < 0.08 < noisy.max() and (noisy != other).all()


def test_the_opera_folder_has_21_dates_of_two_bands(shared_data):
    series = DatePairs(str(shared_data / "s1-opera-dualpol-stack"), looks=9).series
    levels = 10 * series.flatten(2).nanmean(2).log10()
    assert levels.shape == (21, 2) and levels.diff(dim=0).abs().median() < 1


def test_validation_never_sees_a_pixel_of_training(tmp_path):
    # Each pixel's value is its own number. The dates' footprints differ, which must not move the cut.
    for day in range(1, 4):
        pixels = 1.0 + np.arange(50 * 90, dtype="f4").reshape(50, 90)
        pixels[:, : 8 * day] = np.nan
        io.write(io.Scene(pixels), tmp_path / f"2024010{day}.tif")
    data = DatePairs(str(tmp_path), "intensity", looks=4, side=32)
    trained, held = (
        {x for crop in drawn(draw) for x in crop[crop.isfinite()].tolist()}
        for draw in (data.draw, data.draw_held_out)
    )
    assert len(trained) > 2000 and len(held) > 600 and not trained & held
    assert all(
        set(batch[0]["noisy"].real.flatten().tolist()).isdisjoint(trained) for batch in data.val_dataloader()
    )


def test_centring_the_spectrum_makes_the_two_parts_independent():
    image = speckle.single_look(torch.ones(200, 200), 0.6, seed=0) * (1.2j * torch.arange(200)).exp()

    def leak(x):
        return (x.real[:, 1:] * x.imag[:, :-1]).mean().abs()

    assert leak(centre_spectrum(image)) < 0.02 < 0.3 < leak(image)


@pytest.mark.parametrize("axis", [0, 1])
def test_sub_looks_are_independent_single_looks_of_one_ground(axis):
    truth = torch.ones(401, 400)
    truth[:200, :200] = 10
    powers = sub_looks(speckle.single_look(truth, 0.3, seed=0), axis).abs().square()
    bright, dark = powers[:, :95, :95].flatten(1), powers[:, -95:, -95:].flatten(1)
    assert torch.cat([bright.mean(1) / 10, dark.mean(1), dark.std(1)]).tolist() == pytest.approx(
        [1] * 6, abs=0.15
    )
    assert torch.corrcoef(dark)[0, 1].abs() < 0.06


def test_the_network_is_told_what_despeckling_will_tell_it(tmp_path):
    """The speckle of a bright third is correlated and the rest is white, but a scene gets one estimate."""
    image = speckle.single_look(torch.ones(96, 96), seed=0)
    image[64:] = speckle.single_look(torch.full((32, 96), 100.0), 0.3, seed=1)
    np.save(tmp_path / "slc.npy", image.numpy())
    data, planes = ComplexParts(str(tmp_path / "slc.npy"), side=24), image.abs().square()[None, None]
    expected = speckle.estimate_correlation(planes, planes.isfinite(), torch.ones(1))
    generator = torch.Generator().manual_seed(0)
    groups, held = data.draw(generator, 0), data.draw_held_out(generator, 0)
    assert all((group["correlation"] - expected).abs().max() < 1e-3 for group in groups)
    assert [set(group["looks"].tolist()) for group in groups + held] == [{1}, {0.5}, {1}]


@pytest.mark.parametrize(
    ("shift", "verdict"), [(-0.1, "better"), (0.1, "worse"), (0, "unclear"), (torch.nan, "worse")]
)
def test_a_verdict_needs_more_than_noise(shift, verdict):
    before = torch.randn(32)
    assert compare(before, before + shift + 0.02 * torch.randn(32))["verdict"] == verdict


@pytest.mark.parametrize(
    ("rate", "verdict", "words"), [(0.2, "better", "result beats"), (-0.2, "worse", "is worse")]
)
def test_a_run_says_whether_it_beat_its_first_weights(rate, verdict, words, tmp_path, capsys):
    solver = [
        "solver=split_bregman",
        "denoiser=auto",
        "solver.weight=0.1",
        "solver.iterations=2",
        "solver.learnable=true",
    ]
    steps = [
        f"optimiser.lr={abs(rate)}",
        f"+optimiser.maximize={rate < 0}",
        "module.warm_up=1",
        "data.images=8",
    ]
    weights = launch(tmp_path, *smoke("date_pairs"), *solver, *steps)
    assert checkpoints.read(weights)[0]["training"]["held_out"]["verdict"] == verdict
    assert words in capsys.readouterr().out
