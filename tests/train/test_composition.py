"""Every solver with every denoiser: trained through Hydra, scored, and used from the command line."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from typer.testing import CliRunner

from sartorch import solvers, speckle, super_resolve
from sartorch.cli._app import build_app
from tests.train.launching import launch, smoke
from train.data.simulated import SimulatedScenes
from train.fitting import make_trainer

ROOT = Path(__file__).resolve().parents[2]
QUICK = ["trainer.callbacks=[]", "+trainer.enable_checkpointing=false", "data.workers=0", "module.warm_up=1"]
DATA = ["data.batches=[[[1,1,32]]]", "data.validation_batches=1"]
DENOISERS = {
    "dncnn": ["denoiser=dncnn", "denoiser.depth=3", "denoiser.width=4"],
    "drunet": ["denoiser=drunet", "denoiser.widths=[4,4,4,4]"],
    "own": ["denoiser=own", f"denoiser._target_={__name__}.Own", "+denoiser.width=3"],
}


class Own(torch.nn.Module):
    """It keeps no record of its argument."""

    def __init__(self, width=8):
        super().__init__()
        self.first, self.second = torch.nn.Conv2d(1, width, 3, padding=1), torch.nn.Conv2d(width, 1, 1)

    def forward(self, x, sigma):
        return x + 0.1 * sigma * self.second(self.first(x).tanh())


def command(*arguments):
    result = CliRunner().invoke(build_app(), list(map(str, arguments)))
    assert result.exit_code == 0, result.output
    return result


@pytest.mark.parametrize("denoiser", DENOISERS)
@pytest.mark.parametrize("solver", ["mulog", "split_bregman", "forward_backward"])
def test_any_pair_trains_and_its_file_serves_the_command(solver, denoiser, tmp_path):
    pair = [f"solver={solver}", "solver.iterations=2", *DENOISERS[denoiser], *DATA]
    weights = launch(tmp_path, *smoke("unrolled"), *pair, *QUICK, "optimiser=adam", "optimiser.lr=1e-2")
    choice = f"{__name__}:Own:{weights}" if denoiser == "own" else weights
    trained = solvers.load(weights, classes=[Own])
    assert type(trained).__name__.lower() == solver.replace("_", "") and trained.iterations == 2

    image = speckle.simulate(torch.ones(24, 24), 4, seed=0)
    np.save(source := tmp_path / "image.npy", image.numpy())
    common = [source, "-o", tmp_path / "result.npy", "--units", "intensity", "--denoiser", choice]
    if solver == "forward_backward":
        command("superres", *common)
        expected = super_resolve(image, solver=trained)
    else:
        command("despeckle", *common, "--looks", 4)
        expected = trained(image, 4).detach()
    np.testing.assert_allclose(np.load(tmp_path / "result.npy"), expected, rtol=2e-3)

    untrained = launch(tmp_path, *pair, "solver.learnable=true", config="evaluate")
    scores = launch(tmp_path, "solver=saved", f"solver.choice='{choice}'", *DATA, config="evaluate")
    assert np.isfinite(list(scores["mean"].values())).all() and scores["mean"] != untrained["mean"]


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (["solver=split_bregman", "denoiser=speckle_net"], "split Bregman cannot use SpeckleNet"),
        (["solver=forward_backward", "denoiser.choice=default"], "forward-backward cannot use SpeckleNet"),
        (["solver=wistv", "denoiser=dncnn"], "WisTV takes no denoiser, so it cannot use .*DnCNN"),
        (["solver=method", "denoiser=dncnn"], "solver=method and solver=saved are for scoring"),
        (["denoiser.choice=bm3d"], "BM3D has no gradient"),
        (["denoiser=tv", "solver.learnable=false"], "TV has nothing to train"),
        (["experiment=gaussian", "denoiser=speckle_net"], "Gaussian training cannot use SpeckleNet"),
        (["experiment=date_pairs", "solver=forward_backward", "denoiser=tv"], "ForwardBackward is none"),
    ],
)
def test_a_pairing_that_makes_no_sense_is_refused_by_name(overrides, cause, tmp_path):
    experiment = [] if overrides[0].startswith("experiment") else ["experiment=unrolled"]
    with pytest.raises(ValueError, match=cause):
        launch(tmp_path, *experiment, *overrides, "trainer.max_steps=1")
    assert not (tmp_path / "weights.safetensors").exists()


def test_scoring_a_method_uses_the_denoiser(tmp_path):
    def score(*overrides):
        method = ["solver=method", "solver.method=split-bregman"]
        return launch(tmp_path, *method, *DATA, *overrides, config="evaluate")["mean"]["kl"]

    assert score() != score("denoiser.choice=dncnn") == score("solver.denoiser=dncnn")
    with pytest.raises(ValueError, match="'boxcar' takes no denoiser"):
        launch(tmp_path, "solver=method", "denoiser=dncnn", config="evaluate")


def test_wistv_trains_and_tensorboard_is_one_override(tmp_path):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    solver = ["solver=wistv", "denoiser=auto", "solver.iterations=2"]
    weights = launch(tmp_path, *smoke("unrolled"), *solver, *DATA, "logger=tensorboard")
    assert solvers.load(weights).log_gains.abs().min() > 0
    tags = events.EventAccumulator(str(tmp_path / "logs" / "version_0")).Reload().Tags()
    assert "validation/loss" in tags["scalars"] and tags["images"]


def test_batches_are_drawn_in_a_worker_and_are_the_same():
    loaders = [
        SimulatedScenes([[[1, 1, 16]]], steps_per_epoch=2, workers=x).train_dataloader() for x in (None, 0)
    ]
    assert loaders[0].num_workers > 0 or sys.platform != "linux"
    torch.testing.assert_close(*map(list, loaders))


def test_lightning_is_kept_off_mps(monkeypatch):
    monkeypatch.setattr(
        "lightning.pytorch.accelerators.MPSAccelerator.is_available", staticmethod(lambda: True)
    )
    assert make_trainer(devices=1, logger=False).strategy.root_device.type in ("cpu", "cuda")
    with pytest.raises(ValueError, match="MPS"):
        make_trainer("mps")


def test_the_command_explains_a_mistake_in_one_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for arguments, cause in [
        ([], "unrolled"),
        (["experiment=unrolled", "solver=wistv"], "takes no denoiser"),
    ]:
        result = CliRunner().invoke(build_app(), ["train", *arguments])
        assert result.exit_code == 1 and cause in result.output and len(result.output.splitlines()) == 1


@pytest.mark.parametrize("opening", ["\ufeff", "---\n", "# Réunion, by\n# @me\n\n", None])
def test_an_experiment_of_ones_own_is_applied_or_refused(tmp_path, opening):
    (tmp_path / "experiment").mkdir()
    text = "defaults: [unrolled_split_bregman, _self_]\nsolver: {iterations: 3}\n"
    header = "" if opening is None else f"{opening}# @package _global_\n"
    (tmp_path / "experiment" / "mine.yaml").write_text(header + text, "utf-8")
    arguments = ["experiment=mine", f"hydra.searchpath=['{tmp_path.as_posix()}']", *smoke("unrolled")[1:]]
    if opening is None:
        with pytest.raises(ValueError, match="@package _global_"):
            launch(tmp_path, *arguments)
    else:
        assert solvers.load(launch(tmp_path, *arguments, *QUICK)).log_gains.shape == (3, 2)


def test_training_works_from_the_wheel_in_any_folder_and_with_a_config_saved_on_windows(tmp_path):
    # No kernel is named, so none is compiled.
    environment = {**os.environ, "SARTORCH_BUILD": "none", "SARTORCH_BACKEND": "torch"}
    steps = ["egg_info", "-e", ".", "build", "-b", "build", "bdist_wheel", "-d", tmp_path]
    source = tmp_path / "source"
    source.mkdir()
    for name in ("setup.py", "pyproject.toml", "README.md", "LICENSE", "sartorch", "train", "configs"):
        (source / name).symlink_to(ROOT / name)
    subprocess.run(
        [sys.executable, "setup.py", "-q", *steps],
        cwd=source,
        env=environment,
        check=True,
        capture_output=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name.split("/")[0].split("-")[0] for name in wheel.namelist()} == {"sartorch"}
        wheel.extractall(tmp_path / "site")

    (tmp_path / "mine" / "experiment").mkdir(parents=True)
    text = "# @package _global_\ndefaults: [unrolled_split_bregman, _self_]\nsolver: {iterations: 3}\n"
    (tmp_path / "mine" / "experiment" / "three.yaml").write_text(text, "utf-8-sig", newline="\r\n")
    arguments = ["--config-dir", "mine", "experiment=three", *smoke("unrolled")[1:], "hydra.run.dir=run"]
    environment["PYTHONPATH"] = str(tmp_path / "site")
    subprocess.run(
        [sys.executable, "-m", "sartorch", "train", *arguments], cwd=tmp_path, env=environment, check=True
    )
    assert solvers.load(tmp_path / "run" / "weights.safetensors").log_gains.shape == (3, 2)
    assert str(tmp_path / "site") in (tmp_path / "run" / ".hydra" / "hydra.yaml").read_text("utf-8")
