import json

import numpy as np
import pytest
from typer.testing import CliRunner

from sartorch import io
from sartorch.cli._app import build_app
from sartorch.tasks import self_check


def info(*arguments):
    return CliRunner().invoke(build_app(), ["info", *map(str, arguments)])


def test_info_finds_a_floor_and_a_range_of_looks(tmp_path):
    rng, is_left = np.random.default_rng(0), np.arange(256) < 128
    looks = np.where(is_left, 2, 10)
    mosaic = 0.1 * rng.gamma(looks, 1 / looks, (256, 256))
    coast = (np.where(is_left, 0.001, 0.02) + 0.0025) * rng.gamma(4, 0.25, (256, 256)) - 0.0025
    io.write(io.Scene(np.array([mosaic, coast], "f4")), tmp_path / "a.tif")
    facts = json.loads(info(tmp_path / "a.tif", "--json").stdout)
    assert facts["looks_range_by_band"][0] == pytest.approx([2, 10], rel=0.25)
    assert facts["noise_floor_by_band"] == pytest.approx([0, 0.0025], rel=0.2)
    text = info(tmp_path / "a.tif").stdout
    assert "by place" in text and "none found, 0.002" in text


@pytest.mark.parametrize("passed", [True, False])
def test_the_check_of_a_device_sets_the_exit_code(monkeypatch, passed):
    monkeypatch.setattr(self_check, "check_device", lambda device: {"passed": passed, "device": device})
    result = info("--check", "--device", "cpu", "--json")
    assert (result.exit_code, json.loads(result.stdout)["device"]) == (int(not passed), "cpu")


def test_info_needs_a_scene_or_a_check():
    assert "--check" in info().stderr
