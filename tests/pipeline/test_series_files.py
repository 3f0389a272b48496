import json
import os
import shutil
import signal
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

import sartorch
from sartorch import io, pipeline
from sartorch.io import record
from sartorch.pipeline import DespeckleSettings, despeckle_series_files

DAYS = ("20210105", "20210111", "20210117")
QUEGAN = DespeckleSettings(looks=4, method="quegan", tile=24, series=True)


@pytest.fixture
def stack():
    rows, columns = np.indices((60, 70))
    truth = 0.02 * (1 + 4 * ((rows // 17 + columns // 23) % 2)) * np.array([1, 0.2])[:, None, None]
    return (truth * np.random.default_rng(0).gamma(4, 1 / 4, (3, 2, 60, 70))).astype(np.float32)


@pytest.fixture
def folder(tmp_path, geotiff, stack):
    for day, date in zip(DAYS, stack, strict=True):
        for channel, band in zip(("VV", "VH"), date, strict=True):
            geotiff(tmp_path / f"in/gamma0_{day}_{channel}.tif", band[None])
    return tmp_path / "in"


def quegan(stack, **options):
    return sartorch.despeckle_series(stack, 4, method="quegan", **options)


def results(folder):
    return np.array([[io.read(folder / f"gamma0_{d}_{c}.tif").pixels[0] for c in ("VV", "VH")] for d in DAYS])


def test_each_input_gets_a_result_in_its_format_units_and_grid(tmp_path, geotiff, command, stack):
    geotiff(tmp_path / "in/20210105.tif", 10 * np.log10(stack[0, ::-1, 4:, 9:]), 4, 9, ("VH_dB", "VV_dB"))
    geotiff(tmp_path / "in/sigma0_20210111_VV.tif", stack[1, :1, :50])
    geotiff(tmp_path / "in/sigma0_20210111_VH.tif", stack[1, 1:, :50])
    where = io.read(tmp_path / "in/sigma0_20210111_VV.tif").georeference
    last = io.Metadata(("VV",), units="amplitude", georeference=where)
    io.write(io.Scene(stack[2, :1], last), tmp_path / "in/late/20210117.img")
    stack[0, :, :4] = stack[0, :, :, :9] = stack[1, :, 50:] = stack[2, 1] = np.nan
    printed = command("despeckle in --series --mean --method quegan --looks 4 --tile 24 -o out").stdout
    assert "3 dates, from 2021-01-05 to 2021-01-17" in printed
    assert "a polarisation is missing on 2021-01-17" in printed

    dates, mean = quegan(stack, return_mean=True)
    expected = {
        "20210105.tif": dates[0, ::-1, 4:, 9:],
        "sigma0_20210111_VV.tif": dates[1, :1, :50],
        "sigma0_20210111_VH.tif": dates[1, 1:, :50],
        "late/20210117.img": dates[2, :1],
    }
    for name, pixels in expected.items():
        before, after = io.read(tmp_path / "in" / name), io.read(tmp_path / "out" / name)
        assert_allclose(after.pixels, pixels, rtol=1e-4)
        assert after.georeference.transform == before.georeference.transform
        assert (after.metadata.format, after.units, after.channels) == (
            before.metadata.format,
            before.units,
            before.channels,
        )
    written = io.read(tmp_path / "out/mean.tif")
    assert_allclose(written.pixels, mean[::-1], rtol=1e-4)
    assert (written.channels, written.georeference.transform) == (("VH", "VV"), where.transform)
    assert len(pipeline.find_dates([tmp_path / "out"])) == 3
    assert not list(tmp_path.rglob(".*"))


def test_matrices_come_back_in_their_own_basis(tmp_path):
    vectors = np.random.default_rng(0).normal(size=(2, 30, 40, 3, 4, 2)).astype("f4").view("c8")[..., 0]
    fields = vectors @ vectors.conj().swapaxes(3, 4)
    for day, field, basis in zip(DAYS, fields, "CT", strict=False):
        scene = io.Scene(field, io.Metadata(basis="C")).in_basis(basis)
        io.write(scene, tmp_path / f"in/{day}/{basis}3", format="polsarpro")
    despeckle_series_files([tmp_path / "in"], tmp_path / "out", QUEGAN, mean=True)
    dates, mean = quegan(fields, return_mean=True)
    for name, expected in {f"{DAYS[0]}/C3": dates[0], f"{DAYS[1]}/T3": dates[1], "mean": mean}.items():
        result = io.read(tmp_path / "out" / name)
        assert result.metadata.basis == ("T" if "T3" in name else "C")
        assert_allclose(result.in_basis("C").pixels, expected, atol=2e-3)


def test_a_file_whose_bands_are_the_dates_gives_one_result(tmp_path, geotiff, command, stack):
    geotiff(tmp_path / "sigma0.tif", stack[:, 0])
    assert "--stacked" in command("despeckle sigma0.tif --series --method quegan -o out", 1).stderr
    command("despeckle sigma0.tif --series --stacked --method quegan --looks 4 -o out")
    assert_allclose(io.read(tmp_path / "out/sigma0.tif").pixels, quegan(stack[:, 0]), rtol=1e-4)


def test_join_gives_one_result_for_each_date(folder, tmp_path, stack):
    despeckle_series_files([folder], tmp_path / "out", QUEGAN, join=True)
    written = sorted((tmp_path / "out").iterdir())
    assert [file.name for file in written] == ["2021-01-05.tif", "2021-01-11.tif", "2021-01-17.tif"]
    assert_allclose([io.read(file).pixels for file in written], quegan(stack), rtol=1e-4)


def test_a_finished_series_is_kept_and_another_is_not_mixed_with_it(folder, tmp_path):
    output, shares = tmp_path / "out", []
    assert len(despeckle_series_files([folder], output, QUEGAN, advance=shares.append).written) == 6
    assert sum(shares) == pytest.approx(1)
    first = results(output)
    (lost := output / f"gamma0_{DAYS[1]}_VH.tif").unlink()
    assert despeckle_series_files([folder], output, QUEGAN).written == (lost,)
    assert despeckle_series_files([folder], output, QUEGAN).tiles == 0
    assert_array_equal(results(output), first)
    shutil.copy(folder / f"gamma0_{DAYS[0]}_VV.tif", folder / "gamma0_20210201_VV.tif")
    with pytest.raises(ValueError, match=r"other settings \(source, dates\); pass --overwrite"):
        despeckle_series_files([folder], output, QUEGAN)
    with pytest.raises(ValueError, match="is an input"):
        despeckle_series_files([folder], folder, QUEGAN, overwrite=True)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_series_that_is_killed_while_solving_and_while_writing_resumes(folder, tmp_path):
    output = tmp_path / "out"
    # The second run is a fork of the first process, which saves importing torch twice.
    script = """if True:
        import itertools, os, signal, sys
        from sartorch.pipeline import DespeckleSettings, despeckle_series_files
        settings = DespeckleSettings(looks=4, method="quegan", tile=24, series=True)
        def run(last):
            steps = itertools.count(1)
            def advance(share):
                if next(steps) == last:
                    os.kill(os.getpid(), signal.SIGKILL)
            despeckle_series_files(sys.argv[1:2], sys.argv[2], settings, advance=advance)
        if os.fork() == 0:
            run(4)
        os.wait()
        print(len([name for _, _, names in os.walk(sys.argv[2]) for name in names if ".tile" in name]))
        print([name for name in os.listdir(sys.argv[2]) if name[0] != "."], flush=True)
        run(int(sys.argv[3]) + 2)
    """
    whole = despeckle_series_files([folder], tmp_path / "unbroken", QUEGAN)
    arguments = [sys.executable, "-c", script, folder, output, str(whole.tiles)]
    killed = subprocess.run(arguments, check=False, capture_output=True, text=True)
    assert (killed.returncode, killed.stdout.split()) == (-signal.SIGKILL, ["4", "[]"])
    resumed = despeckle_series_files([folder], output, QUEGAN)
    assert resumed.resumed_tiles == resumed.tiles > 4
    assert len(resumed.kept) >= 2
    assert_array_equal(results(output), results(tmp_path / "unbroken"))
    assert not list(output.glob(".*"))


def test_tiles_shrink_as_the_dates_grow_and_one_is_in_memory(tmp_path, monkeypatch):
    budget = 2**19
    monkeypatch.setattr("sartorch.pipeline.capacity._CPU_SERIES_BYTES", 7 * budget)
    monkeypatch.setattr("sartorch.pipeline.series.reading._SAMPLE_VALUES", budget // 4)
    for day in range(24):
        np.save(tmp_path / f"{day}.npy", np.random.default_rng(day).gamma(4, 0.01, (160, 160)).astype("f4"))
    peaks = []

    def advance(share):
        peaks.append(tracemalloc.get_traced_memory()[0])

    settings = DespeckleSettings(4, "quegan", reading=io.ReadOptions("intensity"), series=True)
    despeckle_series_files([tmp_path / "0.npy", tmp_path / "1.npy"], tmp_path / "warm", settings)
    tracemalloc.start()
    try:
        report = despeckle_series_files([tmp_path / "*.npy"], tmp_path / "out", settings, advance=advance)
    finally:
        tracemalloc.stop()
    assert report.tiles >= 24 * 160 * 160 * 4 / budget
    assert max(peaks) < 3 * budget


def test_a_cluster_gives_the_same_series_and_the_same_change(folder, tmp_path, command):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    lines = ("despeckle in --series --method quegan --tile 24 -o {}", "change in --tile 24 -o {}.tif")
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **options) as cluster:
        for line in lines:
            before = cluster.scheduler.n_tasks
            command(f"{line.format('far')} --scheduler {cluster.scheduler_address}")
            command(line.format("near"))
            assert cluster.scheduler.n_tasks > before + 4
    assert_array_equal(results(tmp_path / "far"), results(tmp_path / "near"))
    with rasterio.open("far.tif") as far, rasterio.open("near.tif") as near:
        assert_array_equal(far.read(), near.read())


def test_change_resumes(folder, tmp_path):
    def fail_late(share, shares=[]):  # noqa: B006
        shares.append(share)
        if len(shares) == 3:
            raise OSError("the disk is full")

    with pytest.raises(OSError, match="full"):
        pipeline.detect_change_files([folder], tmp_path / "a.npy", tile=16, advance=fail_late)
    resumed = pipeline.detect_change_files([folder], tmp_path / "a.npy", tile=16)
    whole = pipeline.detect_change_files([folder], tmp_path / "b.npy", tile=16)
    assert resumed.notes[-1].startswith("resumed with")
    assert (resumed.pixels, resumed.first_changes) == (whole.pixels, whole.first_changes)
    assert_array_equal(np.load(tmp_path / "a.npy"), np.load(tmp_path / "b.npy"))
    assert not list(tmp_path.glob(".*"))


def test_masks_are_copied_by_despeckle_and_left_out_by_change(folder, tmp_path, geotiff, command):
    mask = np.zeros((1, 60, 70), np.uint8)
    mask[:, 20:40, 10:30] = 2
    for day in DAYS:
        source = geotiff(folder / f"gamma0_{day}_mask.tif", mask)
    assert len(json.loads(command("change in -o maps --json").stdout)["dates"]) == 3
    for options, output in (("--series --method quegan", "series"), ("--method boxcar", "plain")):
        printed = command(f"despeckle in {options} -o {output}").stdout
        assert printed.count("_mask.tif: copied") == 3
        assert (tmp_path / output / source.name).read_bytes() == source.read_bytes()
        assert printed.count("--series") == (output == "plain")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("in/*0105* --series --method quegan", "single date"),
        ("in --method quegan", "add --series"),
        ("in --mean", "add --series"),
        ("in --series --method boxcar", "quegan"),
        ("in --series --uncertainty", "single scenes"),
        ("in none.tif --series --method quegan", "none.tif does not exist"),
        ("in odd --series --method quegan", "20210301_VV.tif and"),
    ],
)
def test_a_bad_series_is_one_line_and_no_output(folder, tmp_path, geotiff, command, stack, line, message):
    geotiff(tmp_path / "odd/gamma0_20210301_VV.tif", stack[0, :1], column=0.5)
    stderr = command(f"despeckle {line} -o out/", 1).stderr
    assert (stderr.count("\n"), message in stderr) == (1, True)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("name", "dates"), [("s1-tuwien-forest", 107), ("s1-opera-rtc-stack", 10), ("s1-opera-dualpol-stack", 21)]
)
def test_real_series_need_no_flag(shared_data, tmp_path, command, name, dates):
    assert f"{dates} dates" in command(f"despeckle {shared_data / name} --series -o out").stdout
    sources = sorted((shared_data / name).glob("*.tif"))
    assert sorted(file.name for file in (tmp_path / "out").iterdir()) == [file.name for file in sources]
    for source in sources[::7]:
        before, after = io.read(source), io.read(tmp_path / "out" / source.name)
        assert (after.units, after.georeference.transform) == (before.units, before.georeference.transform)
        assert record.settings(after.metadata.tags)["dates"] == dates
        assert_array_equal(after.mask, before.mask)
        assert np.nanmean(after.pixels) == pytest.approx(np.nanmean(before.pixels), rel=0.05)
        noisy, clean = (np.nanstd(np.diff(np.log(scene.pixels))) for scene in (before, after))
        assert clean < noisy


def test_earlier_outputs_among_the_dates_are_no_dates(folder, command):
    printed = command("despeckle in --series --mean --method quegan --looks 4 -o in/clean").stdout
    assert "looks" not in printed
    command("change in -o in/change_VV.tif")
    command("change in -o in/maps")
    for line in ("change in -o again.tif", "despeckle in --series --method quegan -o again"):
        printed = command(line).stdout
        assert "3 dates" in printed and "an earlier result" in printed and "despeckled already" not in printed
    assert "despeckled already" in command("change in/clean -o filtered.tif").stdout
    assert "a map of change" in command("info in/change_VV.tif", 1).output


def test_an_empty_date_is_named_and_does_not_set_the_units(tmp_path, geotiff, command, stack):
    stack[0] = np.nan
    for day, date in zip(DAYS, 10 * np.log10(stack), strict=True):
        geotiff(tmp_path / f"in/{day}.tif", date[:1])
    printed = command("despeckle in --series --mean --method quegan -o out").stdout
    assert "no data was found in 20210105.tif" in printed and "different units" not in printed
    assert io.read(tmp_path / "out/mean.tif").metadata.units == "db"


def test_mistakes_are_told_in_the_terms_of_the_command(folder, command):
    assert "none is number 30" in command("change in --date 30 -o change.tif", 1).output
    assert "name a folder" in command("despeckle in --series -o clean.tif", 1).output
