import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from sartorch import io
from sartorch.pipeline import DespeckleSettings, Job, despeckle_file, open_cluster, plan_batch, run_batch
from sartorch.pipeline.cluster import worker_environments
from sartorch.pipeline.planning import count_dates

BOXCAR = DespeckleSettings(looks=3, method="boxcar", tile=32)


def statuses(inputs, output, settings=BOXCAR, **options):
    outcomes = run_batch(plan_batch(inputs, output, settings), settings, **options)
    return {outcome.job.output.relative_to(output).as_posix(): outcome.status for outcome in outcomes}


def test_every_input_gets_its_own_output(scene_file, tmp_path):
    names = ["2023/x/a.tif", "2024/x/a.tif", "2024/x/B.TIF", "c.npy", "c.tif"]
    sources = [scene_file(name, seed=seed) for seed, name in enumerate(names)]
    jobs = plan_batch([*sources, sources[0]], tmp_path / "out", DespeckleSettings(format="geotiff"))
    outputs = [job.output.relative_to(tmp_path / "out").as_posix() for job in jobs]
    assert outputs == ["2023/x/a.tif", "2024/x/a.tif", "B.TIF", "c.npy.tif", "c.tif"]


def test_a_batch_goes_on_after_a_bad_file_and_resumes(scene_file, tmp_path):
    for name in ("in/a.tif", "in/deep/c.npy", "in/e.img"):
        scene_file(name)
    (tmp_path / "in/b.tif").write_text("no image")
    inputs, output, work = [tmp_path / "in"], tmp_path / "in/clean", []
    expected = {"a.tif": "done", "b.tif": "failed", "deep/c.npy": "done", "e.img": "done"}
    assert statuses(inputs, output, advance=work.append) == expected
    assert sum(work) == pytest.approx(3 * 96 * 120)
    (output / "a.tif").unlink()
    assert statuses(inputs, output) == expected | {"deep/c.npy": "kept", "e.img": "kept"}
    other = DespeckleSettings(looks=2, method="boxcar")
    assert set(statuses(inputs, output, other).values()) == {"failed"}
    assert statuses(inputs, output, other, overwrite=True) == expected


def test_one_scene_of_a_batch_never_replaces_another(scene_file, tmp_path):
    first, second = scene_file("in/a.npy"), scene_file("out/a.tif", seed=1)
    before = second.read_bytes()
    jobs = [Job(first, second, (first,)), Job(second, tmp_path / "b.tif", (second,))]
    assert [outcome.status for outcome in run_batch(jobs, BOXCAR, overwrite=True)] == ["failed", "done"]
    assert second.read_bytes() == before
    assert set(statuses([tmp_path / "in"], tmp_path / "in", overwrite=True).values()) == {"failed"}


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_run_leaves_no_result_and_resumes(scene_file, tmp_path):
    source, output = scene_file("in/a.dim"), tmp_path / "out/a.dim"
    script = """if True:
        import itertools, os, signal, sys
        from sartorch.pipeline import DespeckleSettings, despeckle_file
        written = itertools.count(1)
        def advance(share):
            if next(written) == 5:
                os.kill(os.getpid(), signal.SIGKILL)
        despeckle_file(*sys.argv[1:], DespeckleSettings(looks=3, method="boxcar", tile=32), advance=advance)
    """
    assert (
        subprocess.run([sys.executable, "-c", script, source, output], check=False).returncode
        == -signal.SIGKILL
    )
    assert {file.suffix for file in output.parent.rglob("*.*") if file.is_file()} == {".part", ".tile"}
    # A tile is cached before it is written, so the cache may be ahead.
    saved = len(list(output.parent.rglob("*.tile")))
    assert despeckle_file(source, output, BOXCAR).resumed_tiles == saved >= 5
    despeckle_file(source, tmp_path / "clean.dim", BOXCAR)
    assert_array_equal(io.read(output).pixels, io.read(tmp_path / "clean.dim").pixels)
    assert sorted(entry.name for entry in output.parent.iterdir()) == ["a.data", "a.dim"]


def test_each_gpu_gets_one_worker():
    assert [worker["CUDA_VISIBLE_DEVICES"] for worker in worker_environments(4, ["2", "5"])] == ["2", "5"]
    assert [worker["CUDA_VISIBLE_DEVICES"] for worker in worker_environments(3, [])] == [""] * 3


@pytest.mark.parametrize(
    ("options", "message"), [({"workers": 0}, "at least 1"), ({"workers": 1, "scheduler": "x"}, "not both")]
)
def test_wrong_cluster_options(options, message):
    with pytest.raises(ValueError, match=message), open_cluster(**options):
        pass


def test_a_local_cluster_survives_the_loss_of_a_worker(scene_file, tmp_path):
    pytest.importorskip("distributed")
    psutil = pytest.importorskip("psutil")
    sources = [scene_file(f"in/{seed}.tif", seed=seed) for seed in range(3)]
    marker = tmp_path / "died"

    def dies_once(x, sigma):
        try:
            marker.touch(exist_ok=False)
        except FileExistsError:
            return x / 2
        os._exit(1)

    settings = DespeckleSettings(looks=3, denoiser=dies_once, device="cpu", tile=32)
    with open_cluster(workers=2, device="cpu") as runner:
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        listening = {
            c.laddr.ip for p in processes for c in p.net_connections() if c.status == psutil.CONN_LISTEN
        }
        assert listening == {"127.0.0.1"}
        assert set(statuses(sources, tmp_path / "out", settings, runner=runner).values()) == {"done"}
        assert marker.exists()
        with open_cluster(scheduler=runner.client.scheduler.address) as joined:
            despeckle_file(sources[0], tmp_path / "joined.tif", settings, runner=joined)
    statuses(sources, tmp_path / "alone", settings)
    for result, name in [*((f"out/{seed}.tif", f"{seed}.tif") for seed in range(3)), ("joined.tif", "0.tif")]:
        assert_array_equal(io.read(tmp_path / result).pixels, io.read(tmp_path / "alone" / name).pixels)


def test_a_lost_scheduler_is_an_error_from_which_the_run_resumes(scene_file, tmp_path):
    distributed = pytest.importorskip("distributed")
    source, output = scene_file(), tmp_path / "out.tif"
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as cluster,
        open_cluster(scheduler=cluster.scheduler_address) as runner,
        pytest.raises(ConnectionError, match="scheduler was lost"),
    ):
        despeckle_file(source, output, BOXCAR, runner=runner, advance=lambda share: cluster.close())
    assert not output.exists()
    assert despeckle_file(source, output, BOXCAR).resumed_tiles > 0


def test_small_scenes_share_calls_and_each_equals_its_result_alone(geotiff, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    for number in range(24):
        looks, shape = 1 + number % 5, (2, 40, 36 + 4 * (number % 6 == 5))
        pixels = rng.gamma(looks, 10.0 ** -(number % 4), shape).astype("f4")
        pixels[1, : 40 * (number == 3)] = np.nan
        geotiff(tmp_path / f"in/{number:02}.tif", pixels * (-1 if number == 7 else 1))
    settings = DespeckleSettings(reading=io.ReadOptions("intensity"))
    sizes, forward = [], settings.solver.forward
    monkeypatch.setattr(
        settings.solver, "forward", lambda x, *a, **k: sizes.append(len(x)) or forward(x, *a, **k)
    )
    outcomes = list(run_batch(plan_batch([tmp_path / "in"], tmp_path / "out", settings), settings))
    assert [number for number, outcome in enumerate(outcomes) if outcome.status != "done"] == [7]
    assert "07.tif: the image is mostly negative" in outcomes[7].error
    assert max(sizes) >= 8
    for outcome in outcomes[:6]:
        alone = despeckle_file(outcome.job.source, tmp_path / "alone.tif", settings, overwrite=True)
        assert outcome.report.looks == pytest.approx(alone.looks, rel=1e-4)
        assert_allclose(io.read(outcome.job.output).pixels, io.read(alone.output).pixels, rtol=1e-3)


def test_a_result_in_another_format_is_not_done(scene_file, command):
    scene_file("in/a.tif")
    command("despeckle in -o out --method boxcar")
    assert "other settings (format)" in command("despeckle in -o out --method boxcar --format cog", 1).stderr
    command("despeckle in -o out --method boxcar --format cog --overwrite")
    assert "1 already done" in command("despeckle in -o out --method boxcar --format cog").stdout


@pytest.mark.parametrize(
    ("names", "columns", "is_series"),
    [
        (["20200101", "20200113"], [0, 3], True),
        (["before", "after"], [0, 0], True),
        (["20200101_VV", "20200101_VH"], [0, 0], False),
        (["20200101", "20200113"], [0, 400], False),
        (["a", "b", "c"], [0, 8, 16], False),
    ],
)
def test_only_dates_of_one_place_count_as_a_series(geotiff, tmp_path, names, columns, is_series):
    for name, column in zip(names, columns, strict=True):
        geotiff(tmp_path / f"{name}.tif", np.random.default_rng(0).gamma(4, 1, (1, 32, 32)), column=column)
    assert count_dates(plan_batch([tmp_path], tmp_path / "out", BOXCAR)) == 2 * is_series


@pytest.mark.parametrize(
    ("device", "workers", "expected"),
    [("all", None, "4 6 7"), ("cuda:2, cuda:0", None, "7 4"), ("cuda:1", 2, "6"), ("cuda", 2, "4 6")],
)
def test_several_gpus_get_a_worker_each(monkeypatch, device, workers, expected):
    pytest.importorskip("distributed")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,6,7")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr("sartorch.tasks.arrays.choose_device", torch.device)

    def started(environments):
        raise LookupError(" ".join(each["CUDA_VISIBLE_DEVICES"] for each in environments))

    monkeypatch.setattr("sartorch.pipeline.cluster._local_cluster", started)
    with pytest.raises(LookupError, match=f"^{expected}$"), open_cluster(workers, device=device):
        pass


def test_an_empty_cluster_ends_a_batch_with_one_line(scene_file, tmp_path, command):
    distributed = pytest.importorskip("distributed")
    scene_file("in/a.tif"), scene_file("in/b.tif")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, processes=False, **options) as cluster:
        line = f"despeckle in -o out/ --method boxcar --scheduler {cluster.scheduler_address} --wait 0.5"
        stderr = command(line, 1).stderr
    assert (stderr.count("\n"), "has had no workers for 0.5 s" in stderr) == (1, True)
    assert not (tmp_path / "out").exists()


def test_losing_the_last_worker_with_a_finished_task_is_an_error():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as cluster,
        open_cluster(scheduler=cluster.scheduler_address, wait=0.5) as runner,
    ):
        unfetched = runner.submit(abs, -1)
        assert runner.submit(abs, -2)() == 2
        cluster.sync(cluster.workers[0].close)
        with pytest.raises(ConnectionError, match="no workers"):
            unfetched()
