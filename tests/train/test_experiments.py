import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.image import imread
from safetensors.torch import load_file

from sartorch import despeckle, io, solvers, speckle
from sartorch.operators import BlurDecimate
from tests.train.launching import launch, smoke
from train.__main__ import CONFIGS

EXPERIMENTS = sorted(path.stem for path in Path(CONFIGS, "experiment").glob("*.yaml"))
TINY = ["denoiser=speckle_net", "denoiser.stages=2", "denoiser.widths=[8,8]"]


def module(*arguments):
    environment = {
        **os.environ,
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo",
        "OMP_NUM_THREADS": "1",
    }
    subprocess.run(
        [sys.executable, "-m", *arguments], cwd=Path(CONFIGS).parent, env=environment, check=True, timeout=300
    )


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_every_experiment_leaves_results_that_can_be_used(name, tmp_path):
    result = launch(tmp_path, *smoke(name))
    for picture in tmp_path.rglob("*.png"):
        assert imread(picture).std() > 0
    if not (tmp_path / "weights.safetensors").exists():
        files = [path for path in tmp_path.rglob("*") if path.suffix in (".md", ".csv", ".json")]
        assert files and all(re.search(r"\d\.\d", path.read_text("utf-8")) for path in files)
        for table in tmp_path.rglob("table.json"):
            rows = json.loads(table.read_text("utf-8"))["rows"]
            assert rows and all(any(isinstance(x, float) for x in row.values()) for row in rows)
        return
    image = speckle.simulate(torch.ones(24, 24), 2, seed=0)
    if name in ("unrolled_superres", "sharpener"):
        physics = BlurDecimate()
        fine = solvers.load(result)(image[None, None], physics, 0.01)
        assert (physics.A(fine) - image).square().mean() < 0.5 * image.square().mean()
    else:
        clean = despeckle(image, 2, denoiser=result)
        # Two steps leave a Gaussian denoiser near the identity, as which it starts.
        assert clean.std() < image.std() or name == "gaussian"
        assert clean.mean() == pytest.approx(1, abs=0.2)
        assert not torch.allclose(clean, despeckle(image, 2), rtol=1e-5)


def test_training_end_to_end_lowers_the_loss_on_unseen_scenes(tmp_path):
    batches = "data.batches=[[[1,3,32],[2,1,32]]]"
    steps = ["trainer.max_steps=60", "data.steps_per_epoch=60", "module.warm_up=5", "optimiser.lr=1e-2"]
    weights = launch(tmp_path, *smoke("default"), *TINY, batches, *steps)
    before = launch(tmp_path, *TINY, batches, "seed=5", config="evaluate")
    after = launch(tmp_path, f"denoiser.choice='{weights}'", batches, "seed=5", config="evaluate")
    assert after["mean"]["kl"] < 0.8 * before["mean"]["kl"]
    assert {"curves.png", "pictures", "logs", "last.ckpt"} <= {path.name for path in tmp_path.iterdir()}


def test_a_resumed_run_equals_an_unbroken_one(tmp_path):
    common = [*smoke("default"), *TINY, "trainer.max_steps=6", "module.warm_up=1"]
    whole = launch(tmp_path / "whole", *common)
    half = launch(tmp_path / "parts", *common, "trainer.max_epochs=2")
    assert not torch.equal(load_file(half)["log_beta"], load_file(whole)["log_beta"])
    resumed = launch(tmp_path / "parts", *common, f"resume='{tmp_path / 'parts' / 'last.ckpt'}'")
    torch.testing.assert_close(load_file(resumed), load_file(whole))


def test_mixed_precision_trains(tmp_path):
    weights = load_file(launch(tmp_path, *smoke("default"), *TINY, "trainer.precision=bf16-mixed"))
    assert all(tensor.isfinite().all() for tensor in weights.values())
    assert weights["cascade.1.tail.weight"].abs().max() > 0


def test_two_processes_train_one_model_on_different_batches(tmp_path):
    common = [*smoke("default"), *TINY, "optimiser=adam", "trainer.accelerator=cpu"]
    module("train", *common, "trainer.devices=2", f"hydra.run.dir={tmp_path}")
    together, alone = (
        load_file(tmp_path / "weights.safetensors"),
        load_file(launch(tmp_path / "alone", *common)),
    )
    assert not torch.equal(together["cascade.1.tail.weight"], alone["cascade.1.tail.weight"])
    assert despeckle(torch.rand(9, 9), 1, denoiser=tmp_path / "weights.safetensors").isfinite().all()


def test_a_sweep_scores_each_setting(tmp_path):
    module(
        "train.evaluate",
        "--multirun",
        "denoiser.choice=tv",
        "solver.iterations=1,6",
        "data.validation_batches=1",
        f"hydra.sweep.dir={tmp_path}",
    )
    few, many = (json.loads((tmp_path / job / "scores.json").read_text())["mean"]["kl"] for job in "01")
    assert many < few


def test_training_on_the_users_own_files(tmp_path):
    truth = speckle.landscape(48).square().sum(-1)
    for name in ("clean", "dates", "complex"):
        (tmp_path / name).mkdir()
    io.write(io.Scene(truth.numpy()), tmp_path / "clean" / "scene.tif")
    for date in range(2):
        io.write(io.Scene(speckle.simulate(truth, 4, seed=date).numpy()), tmp_path / "dates" / f"{date}.tif")
    np.save(tmp_path / "complex" / "slc.npy", speckle.single_look(truth, seed=0).numpy())
    for name, *source in [
        ("default", f"data.scenes={tmp_path / 'clean'}", "data.batches=[[[1,2,32]]]"),
        ("date_pairs", f"data.dates={tmp_path / 'dates'}"),
        ("complex_parts", f"data.scenes={tmp_path / 'complex'}"),
    ]:
        weights = load_file(launch(tmp_path / name, *smoke(name), *TINY, *source))
        assert 0 < weights["cascade.1.tail.weight"].abs().max() < 1
