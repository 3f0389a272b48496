"""Programs, commands, configs and files of release 0.1.0 keep working."""

import json
from importlib import import_module

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

from sartorch import MuLoG, io, linalg, solvers
from sartorch.io import record
from tests.compatibility import release
from tests.compatibility.release import RELEASED

MODULES, NAMES, FLAGS, CONFIGS = (
    json.loads((RELEASED / f"{name}.json").read_text()) for name in ("modules", "names", "flags", "configs")
)


def test_every_module_imports():
    # It was neither exported nor documented, and served only a kernel that is gone.
    removed = {"sartorch.denoisers.convolution"}
    assert len([import_module(name) for name in set(MODULES["all"]) - removed]) > 100


@pytest.mark.parametrize("path", NAMES)
def test_a_name_exists_and_takes_its_arguments(path):
    old, new = NAMES[path], release.signature(release.locate(path))

    def positional(names):
        return [name.strip("=") for name in names if name[0] not in "*."]

    def required(names):
        return {name.strip("*") for name in names if not name.endswith("=") and name[:2] not in ("**", "..")}

    assert positional(new)[: len(positional(old))] == positional(old)
    assert {name.strip("*.=") for name in old} <= {name.strip("*.=") for name in new}
    assert required(new) <= required(old)


def test_every_command_keeps_its_flags():
    current = release.flags()
    assert [
        (name, flag) for name, flags in FLAGS.items() for flag in flags if flag not in current[name]
    ] == []


@pytest.mark.parametrize("override", CONFIGS)
def test_a_config_composes_and_keeps_its_keys(override):
    assert set(CONFIGS[override]) - set(release.config_keys(override)) == set()


@pytest.fixture(scope="module")
def results():
    return release.results(np.load(RELEASED / "inputs.npz"))


@pytest.mark.parametrize("name", list(np.load(RELEASED / "results.npz")))
def test_weights_and_solvers_give_their_released_results(name, results):
    expected = np.load(RELEASED / "results.npz")[name]
    np.testing.assert_allclose(results[name], expected, rtol=2e-3, atol=1e-4 * np.nanmean(abs(expected)))


def test_a_solvers_file_without_settings_says_how_to_load_it():
    with pytest.raises(ValueError, match="into="):
        solvers.load(RELEASED / "split_bregman.safetensors")


def test_a_training_checkpoint_resumes(tmp_path):
    saved = torch.load(RELEASED / "last.ckpt", weights_only=True)
    overrides = [f"output_dir='{tmp_path}'", f"resume='{RELEASED / 'last.ckpt'}'", "module.warm_up=1"]
    weights = load_file(release.run(release.composed(*release.TRAINING, *overrides)))
    resumed = torch.load(tmp_path / "last.ckpt", weights_only=True)
    assert (saved["global_step"], resumed["global_step"], resumed["epoch"]) == (2, 4, saved["epoch"] + 1)
    assert all(state["step"] == 4 for state in resumed["optimizer_states"][0]["state"].values())
    moves = [(x - saved["state_dict"][f"solver.denoiser.{name}"]).abs().max() for name, x in weights.items()]
    assert 0 < max(moves) < 0.01


@pytest.mark.parametrize(("file", "name"), [("intensity.tif", "image"), ("matrices.h5", "field")])
def test_a_result_opens_whole(file, name):
    expected = solvers.Boxcar()(torch.from_numpy(np.load(RELEASED / "inputs.npz")[name]))
    scene = io.read(RELEASED / file)
    np.testing.assert_allclose(scene.pixels.reshape(expected.shape), expected, rtol=1e-4, atol=1e-7)
    assert record.settings(scene.metadata.tags)["method"] == "boxcar"


def test_iterates_still_takes_prepared_planes():
    field = torch.from_numpy(np.load(RELEASED / "inputs.npz")["field"])
    solver = MuLoG("tv", 2)
    prepared = solver.prepare(field, 3, None)
    *_, logs = solver.iterates(*prepared)
    torch.testing.assert_close(linalg.map_planes("exp", logs), solver.restore(*prepared))
    solver = solvers.SplitBregman(iterations=2, tolerance=0)
    prepared = solver.prepare(field, 3, None)
    *_, last = solver.iterates(*prepared)
    torch.testing.assert_close(last.to_planes(last.variable), solver.restore(*prepared))
