import json
from pathlib import Path

import pytest
import torch
from safetensors.torch import save_file

from sartorch import MuLoG, denoisers, despeckle

MAKERS = {
    "speckle net": lambda: denoisers.SpeckleNet(2, [8, 16]),
    "drunet": lambda: denoisers.DRUNet([4, 4, 8, 8]),
    "untied dncnn": lambda: denoisers.Unrolled(denoisers.DnCNN(3, 4), 2, tied=False),
    "learnable tv": lambda: denoisers.Unrolled(denoisers.TV(0.9, 5), 3),
}


@pytest.mark.parametrize("kind", MAKERS)
def test_a_saved_denoiser_gives_the_same_result_by_its_path(kind, tmp_path):
    denoiser, image, path = MAKERS[kind](), torch.rand(20, 20), tmp_path / "é weights.safetensors"
    for parameter in denoiser.parameters():
        parameter.data += 0.02 * torch.randn_like(parameter)
    denoisers.save(denoiser, path)
    torch.testing.assert_close(despeckle(image, 2, denoiser=path), despeckle(image, 2, denoiser=denoiser))


def test_any_other_module_is_loaded_into_a_built_one(tmp_path):
    solver = MuLoG("tv", learnable=True)
    solver.denoiser.log_beta.data += 1
    denoisers.save(solver, tmp_path / "solver")
    with pytest.raises(ValueError, match="into="):
        denoisers.load(tmp_path / "solver")
    assert denoisers.load(tmp_path / "solver", into=MuLoG("tv", learnable=True)).denoiser.log_beta.min() == 1


@pytest.mark.parametrize(
    ("description", "cause"),
    [
        ({"format_version": 2}, "format 2; upgrade"),
        ({"format_version": 1, "model": {"architecture": "DnCNN", "depth": 10**9, "width": 4}}, "above"),
        ({"format_version": 1, "model": {"architecture": "DnCNN", "depth": 3, "width": 4}}, "Missing key"),
        ({"format_version": 1}, "cannot load"),
        ([], "not a sartorch checkpoint"),
    ],
)
def test_a_bad_description_is_named(description, cause, tmp_path):
    save_file({"x": torch.ones(1)}, tmp_path / "bad", {"sartorch": json.dumps(description)})
    with pytest.raises(ValueError, match=cause):
        denoisers.load(tmp_path / "bad")


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize("prefix", ["", "deepinv:dncnn:"])
def test_a_pickle_is_refused_unread(prefix, tmp_path):
    torch.save({"weights": Touch(tmp_path / "ran")}, tmp_path / "old.pth")
    with pytest.raises(ValueError, match=r"old\.pth"):
        denoisers.resolve(f"{prefix}{tmp_path / 'old.pth'}")
    assert not (tmp_path / "ran").exists()


def test_the_shipped_weights_fit_in_12_mb():
    files = list(Path(denoisers.__file__).parents[1].rglob("*.safetensors"))
    assert {file.stem for file in files} == {"default", "fast", "dncnn", "drunet", "sharpener"}
    assert sum(file.stat().st_size for file in files) <= 12e6
