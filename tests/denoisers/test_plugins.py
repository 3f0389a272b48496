"""A user's own class, by the name that the user gives and by nothing else."""

import json
import sys

import pytest
import torch
from safetensors.torch import save_file

from sartorch import MuLoG, SplitBregman, denoisers, despeckle, solvers

SOURCE = """
import torch
from sartorch.solvers import Despeckler

class Net(torch.nn.Module):
    def __init__(self, side=3):
        super().__init__()
        self.side = side
        self.convolution = torch.nn.Conv2d(1, 1, side, padding="same")
        self.norm = torch.nn.BatchNorm2d(1)
        self.register_buffer("share", torch.tensor(0.1), persistent=False)

    def forward(self, x, sigma):
        return x + self.share * sigma * self.norm(self.convolution(x))

class Halve(Despeckler):
    def restore(self, planes, mask, calibration):
        return planes / 2
"""


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """Makes objects of a module in the working folder, and leaves that module not imported."""
    (tmp_path / "lab_models.py").write_text(SOURCE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    namespace = {"__name__": "lab_models"}
    exec(SOURCE, namespace)
    yield namespace
    sys.modules.pop("lab_models", None)


IMAGE = torch.rand(12, 12, generator=torch.Generator().manual_seed(0))


def test_a_file_alone_imports_nothing_and_says_what_to_name(lab):
    solver = SplitBregman(denoiser=lab["Net"](5), iterations=2, tied=False)
    solvers.save(solver, "solver")
    for choice in ("method", "denoiser"):
        with pytest.raises(ValueError, match="lab_models:Net:solver"):
            despeckle(IMAGE, 2, **{choice: "solver"})
    assert "lab_models" not in sys.modules
    expected = despeckle(IMAGE, 2, solver)
    assert torch.equal(despeckle(IMAGE, 2, denoiser="lab_models:Net:solver"), expected)
    assert torch.equal(despeckle(IMAGE, 2, "solver", "lab_models:Net"), expected)
    assert torch.equal(solvers.load("solver", classes=[lab["Net"]])(IMAGE, 2), expected)


@pytest.mark.parametrize(
    "model",
    [
        {"architecture": "MuLoG", "denoiser": "lab_models:Net"},
        {"architecture": "ForwardBackward", "prior": "lab_models:Net"},
        {"architecture": "resolve", "choice": "lab_models:Net"},
        {"architecture": "lab_models:Net"},
    ],
)
def test_no_description_causes_an_import(lab, model):
    save_file({}, "bad", {"sartorch": json.dumps({"format_version": 1, "model": model})})
    with pytest.raises(ValueError, match="cannot load"):
        solvers.load("bad")
    assert "lab_models" not in sys.modules


@pytest.mark.parametrize(
    "write", [lambda net: denoisers.save(net, "w"), lambda net: torch.save(net.state_dict(), "w")]
)
def test_a_class_takes_its_weights_from_our_file_or_a_plain_one(lab, write):
    write(network := lab["Net"]())
    assert torch.equal(
        despeckle(IMAGE, 2, denoiser="lab_models:Net:w"), despeckle(IMAGE, 2, denoiser=network)
    )


def test_an_entry_point_names_a_denoiser_or_a_solver(lab, tmp_path, monkeypatch):
    (info := tmp_path / "lab-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: lab\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[sartorch.denoisers]\nlab = lab_models:Net\n[sartorch.solvers]\nhalve = lab_models:Halve\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    solver = MuLoG(lab["Net"](5), 2)
    denoisers.save(solver.denoiser, "w", solver=solver)
    assert torch.equal(despeckle(IMAGE, 2, denoiser="lab:w"), despeckle(IMAGE, 2, solver))
    for method in ("halve", "lab_models:Halve"):
        torch.testing.assert_close(despeckle(IMAGE, 2, method), IMAGE / 2)


@pytest.mark.parametrize(
    ("choice", "cause"),
    [
        ("no_such_module:Net", "cannot import"),
        ("lab_models:Missing", "cannot import"),
        ("lab_models:Net:absent", "do not exist"),
        ("lab_models:Net:other", "holds TV, and no lab_models:Net"),
        ("lab_models:Net:lab_models.py", "plain weights"),
    ],
)
def test_a_wrong_name_is_explained(lab, choice, cause):
    denoisers.save(denoisers.TV(), "other")
    with pytest.raises(ValueError, match=cause):
        despeckle(IMAGE, 2, denoiser=choice)
