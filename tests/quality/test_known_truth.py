"""The shipped networks on the scenes with truth."""

import json
from statistics import geometric_mean

import pytest

from benchmarks.score import cases, score, score_uncertainty
from sartorch import despeckle


# The bounds hold what the weights reach. docs/benchmarks.md says where that falls short of the aims.
@pytest.mark.parametrize(
    ("denoiser", "white", "worst", "correlated"), [("default", 0.81, 0.92, 0.575), ("fast", 0.975, 1.22, 0.7)]
)
def test_divergence_power_and_uncertainty(bench, denoiser, white, worst, correlated):
    reference, ratios = json.loads((bench / "reference.json").read_text()), {"mulog_bm3d": [], "mulog_tv": []}
    for case in cases(bench):
        clean, deviation = despeckle(case.noisy, case.looks, denoiser=denoiser, return_uncertainty=True)
        found = score(clean, case.truth) | score_uncertainty(clean, deviation, case.truth)
        peer = "mulog_tv" if case.name.endswith("correlated") else "mulog_bm3d"
        ratios[peer].append(found["kl"] / reference[case.name][peer]["kl"])
        assert found["power"] == pytest.approx(1, abs=0.02), case.name
        assert 0.85 <= found["covered"] <= 0.95, case.name
        assert found["contrast"] >= 1.75, case.name
    assert geometric_mean(ratios["mulog_bm3d"]) <= white and max(ratios["mulog_bm3d"]) <= worst
    assert geometric_mean(ratios["mulog_tv"]) <= correlated
