import os
import signal
import subprocess
import sys

import pytest
from numpy.testing import assert_array_equal

from sartorch import io
from sartorch.pipeline import DespeckleSettings, Job, despeckle_file, open_cluster, plan_batch, run_batch
from sartorch.pipeline.cluster import worker_environments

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
    assert despeckle_file(source, output, BOXCAR).resumed_tiles == 5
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
