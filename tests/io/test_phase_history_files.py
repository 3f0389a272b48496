import h5py
import numpy as np
import pytest
from scipy.io import savemat

from sartorch.io.phase_history import read_phase_history, write_phase_history
from sartorch.tasks.point_targets import simulate_points


@pytest.fixture
def history():
    return simulate_points([(1, 2)], pulses=5, frequencies=8)


@pytest.fixture
def fields(history):
    x, y, z = history.positions.T
    return {"fp": history.samples.T, "freq": history.frequencies, "x": x, "y": y, "z": z}


def test_a_folder_is_joined_in_order(history, tmp_path):
    single = simulate_points([(1, 2)], pulses=1, frequencies=8, azimuth=(5, 5))
    write_phase_history(single, tmp_path / "b.MAT")
    write_phase_history(history, tmp_path / "a.mat")
    (tmp_path / "._a.mat").write_bytes(b"resource fork")
    found = read_phase_history(tmp_path)
    for name in ("samples", "positions", "ranges"):
        np.testing.assert_array_equal(
            getattr(found, name), np.r_[getattr(history, name), getattr(single, name)]
        )


def test_plain_variables_with_pulses_first_and_no_ranges(history, fields, tmp_path):
    savemat(tmp_path / "a.mat", fields | {"fp": history.samples})
    found = read_phase_history(tmp_path / "a.mat")
    np.testing.assert_array_equal(found.samples, history.samples)
    np.testing.assert_allclose(found.ranges, 1e4)


def test_version_7_3(history, fields, tmp_path):
    fields["fp"] = np.rec.fromarrays([fields["fp"].real, fields["fp"].imag], names="real,imag")
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        for name, values in fields.items():
            file[f"data/{name}"] = np.atleast_2d(values).T
    np.testing.assert_array_equal(read_phase_history(tmp_path / "a.mat").samples, history.samples)


def test_bad_files_are_named(history, fields, tmp_path):
    write_phase_history(history, tmp_path / "good.mat")
    whole = (tmp_path / "good.mat").read_bytes()
    for content, cause in [
        ({"image": np.ones((3, 3))}, "lacks fp, freq"),
        (fields | {"x": fields["x"][:3]}, "differ in length"),
        (fields | {"fp": fields["fp"].real}, "complex"),
        (fields | {"freq": fields["freq"] + 1e6}, "other frequencies"),
        (whole[:400], "not a readable"),
        (b"", "not a readable"),
        (b"some text" * 40, "not a readable"),
    ]:
        path = tmp_path / "bad.mat"
        path.write_bytes(content) if isinstance(content, bytes) else savemat(path, content)
        with pytest.raises(ValueError, match=f"bad.mat.*{cause}"):
            read_phase_history([tmp_path / "good.mat", path])
