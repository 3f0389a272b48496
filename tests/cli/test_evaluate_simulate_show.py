import json

import numpy as np
import pytest
from PIL import Image
from typer.testing import CliRunner

from sartorch import io, metrics
from sartorch.cli._app import build_app


def run(line):
    return CliRunner().invoke(build_app(), line.split(), catch_exceptions=False)


def figures(line):
    return json.loads(run(f"evaluate {line} --json").stdout, parse_constant=pytest.fail)["results"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def polsar():
    assert run("simulate --size 48x64 --looks 4 -o noisy.tif --truth truth.tif").exit_code == 0


@pytest.mark.parametrize(("kind", "suffix"), [("intensity", "npy"), ("insar", "npy"), ("polinsar", "tif")])
def test_simulated_speckle_has_the_asked_looks_and_correlation(kind, suffix):
    run(f"simulate {kind} --size 96 --looks 2.5 --correlation 0.3 -o n.{suffix} --truth t.{suffix}")
    (found,) = figures(f"t.{suffix} --noisy n.{suffix}")
    assert [found[f"ratio_{name}"] for name in ("mean", "looks", "correlation")] == pytest.approx(
        [1, 2.5, 0.3], rel=0.15
    )


def test_a_seed_repeats_its_draw():
    for name, seed in ("a", 1), ("b", 1), ("c", 2):
        run(f"simulate intensity --size 16 --seed {seed} -o {name}.npy")
    a, b, c = (np.load(f"{name}.npy") for name in "abc")
    assert (a == b).all() and (a != c).all()


def test_a_file_keeps_its_units_and_nodata():
    pixels = np.full((2, 40, 40), 0.1, np.float32)
    pixels[:, :8] = np.nan
    io.write(io.Scene(pixels, io.Metadata(("VV", "VH"), units="db")), "clean.tif")
    run("simulate clean.tif --looks 9 -o noisy.tif")
    noisy = io.read("noisy.tif")
    assert (noisy.units, noisy.channels) == ("db", ("VV", "VH"))
    np.testing.assert_array_equal(np.isnan(noisy.pixels), np.isnan(pixels))
    assert [band["enl"] for band in figures("noisy.tif --region 0,0,40,40")] == pytest.approx(
        [9, 9], rel=0.15
    )


def test_a_sixteen_bit_photo_is_not_clipped():
    Image.fromarray(np.tile(np.array([1000, 2000], np.uint16), (8, 4))).save("photo.png")
    run("simulate intensity --photo photo.png -o noisy.tif --truth truth.tif")
    np.testing.assert_allclose(io.read("truth.tif").pixels[0, 0, :2], [0.25, 1], atol=1e-3)


def test_evaluate_gives_the_figures_of_the_library_in_any_basis(polsar):
    truth, noisy = io.read("truth.tif"), io.read("noisy.tif")
    io.write(noisy.in_basis("T"), "coherency.tif")
    (found,) = figures("coherency.tif --truth truth.tif --window 8,16,32,40")
    for name, value in metrics.evaluate(noisy.pixels[8:40, 16:56], truth.pixels[8:40, 16:56]).items():
        assert found[name] == pytest.approx(value, rel=1e-2), name
    assert (
        f"{metrics.psnr(noisy.pixels, truth.pixels):.4g}"
        in run("evaluate noisy.tif --truth truth.tif").stdout
    )
    assert figures("truth.tif --truth truth.tif")[0]["psnr"] is None


def test_bands_are_matched_by_name():
    pixels = np.random.default_rng(0).gamma(4, 0.01, (2, 16, 16)).astype(np.float32)
    io.write(io.Scene(pixels, io.Metadata(("VV", "VH"))), "a.tif")
    io.write(io.Scene(pixels[::-1], io.Metadata(("VH", "VV"))), "b.tif")
    assert [(band["channels"], band["relative_error"]) for band in figures("a.tif --truth b.tif")] == [
        ("VV", 0),
        ("VH", 0),
    ]


def test_show_draws_the_librarys_picture(polsar):
    pixels = io.read("truth.tif").pixels
    run("show truth.tif -o pauli.png")
    np.testing.assert_array_equal(Image.open("pauli.png"), metrics.pauli_picture(pixels))
    run("show truth.tif -o small.png --kind coherence --pair 1,3 --largest 32")
    np.testing.assert_array_equal(
        Image.open("small.png"), metrics.coherence_picture(pixels[::2, ::2], (0, 2))
    )
    run("show truth.tif --noisy noisy.tif -o three.jpg")
    assert Image.open("three.jpg").width > 3 * Image.open("three.jpg").height


def test_demo_beats_the_boxcar_and_draws_it(tmp_path):
    lines = run("demo --size 64 --denoiser tv -o out").stdout.splitlines()
    ours, boxcar = (float(word.rstrip(",")) for word in lines[1].split() if "." in word)
    assert ours < boxcar
    assert np.asarray(Image.open(tmp_path / "out/sartorch-demo.png")).std() > 30


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate -o new.tif --truth truth.tif --size 16", "--overwrite"),
        ("simulate -o new.tif --truth new.tif", "same file"),
        ("simulate -o new.tif --size big", "whole numbers"),
        ("simulate -o new.tif --looks 0 --size 16", "looks must be positive"),
        ("simulate polsr -o new.tif", "none of"),
        ("simulate truth.tif -o truth.tif --overwrite", "is an input"),
        ("evaluate noisy.tif --region 40,0,32,32", "does not lie inside"),
        ("evaluate noisy.tif --truth absent.tif", "absent.tif"),
        ("show noisy.tif -o new.tif", "not a picture's name"),
        ("show noisy.tif -o new.png --kind sepia", "unknown kind"),
        ("show noisy.tif -o new.png --kind phase --pair 0,1", "from 1 to 3"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(polsar, tmp_path, line, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = run(line)
    assert result.exit_code == 1
    assert message in result.stderr and result.stderr.count("\n") == 1
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
