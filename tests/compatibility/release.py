"""What release 0.1.0 (commit 3cc82da) offered and wrote.

Run as a script from a checkout of that commit, this wrote the folder released/. The tests call the same
functions on today's code.
"""

import importlib
import inspect
import json
import pkgutil
import re
import shutil
import tempfile
from pathlib import Path

import numpy as np
import torch
import typer.main
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from typer.testing import CliRunner

import sartorch
from sartorch import denoisers, prox, solvers, speckle
from sartorch.cli._app import build_app
from sartorch.operators import BlurDecimate
from sartorch.prox.subband_prior import OnSubbands
from train.__main__ import CONFIGS, run

RELEASED = Path(__file__).with_name("released")
TRAINING = [
    "experiment=unrolled",
    "denoiser=trained",
    f"denoiser.choice='{RELEASED / 'speckle_net.safetensors'}'",
    "optimiser=adam",
    "data.batches=[[[1,1,32]]]",
    "data.steps_per_epoch=2",
    "data.validation_batches=1",
    "data.workers=0",
    "trainer.max_steps=4",
]
DENOISERS = {
    "speckle_net": lambda: denoisers.SpeckleNet(2, [4, 4]),
    "unrolled_dncnn": lambda: denoisers.Unrolled(denoisers.DnCNN(3, 4), 2, tied=False),
    "drunet": lambda: denoisers.DRUNet([2, 2, 2, 2]),
}
SOLVERS = {
    "split_bregman": lambda: sartorch.SplitBregman(iterations=3, learnable=True),
    "superres": lambda: solvers.UnrolledForwardBackward(OnSubbands(prox.Cauchy(weight=0.5, margin=16)), 3),
    "superres_tv": lambda: solvers.UnrolledForwardBackward(prox.TotalVariation(1.0, 3), 3),
}


def locate(path):
    """The object at a dotted path."""
    return pkgutil.resolve_name(path)


def parameters(function):
    """The names in order. ``*`` comes before those that are keywords only, and ``=`` marks a default."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    stars = {
        inspect.Parameter.KEYWORD_ONLY: "*",
        inspect.Parameter.VAR_POSITIONAL: "...",
        inspect.Parameter.VAR_KEYWORD: "**",
    }
    return [
        stars.get(p.kind, "") + p.name + "=" * (p.default is not p.empty) for p in found if p.name != "self"
    ]


def signature(thing):
    return parameters(thing.__init__ if inspect.isclass(thing) else thing) if callable(thing) else []


def flags():
    commands = typer.main.get_command(build_app()).commands
    return {
        name: sorted(flag for p in command.params for flag in p.opts + p.secondary_opts if flag[0] == "-")
        for name, command in commands.items()
    }


def composed(*overrides, name="train"):
    with initialize_config_dir(CONFIGS, version_base="1.3"):
        return compose(name, list(overrides))


def keys(node, prefix=""):
    """Every key that an override can set."""
    if not isinstance(node, dict):
        return [prefix[:-1]]
    return [key for name, value in node.items() for key in keys(value, f"{prefix}{name}.")]


def config_keys(override):
    name = "train" if override.startswith("experiment=") else "evaluate"
    extra = "+" if override.startswith(("optimiser", "trainer")) else ""
    config = OmegaConf.to_container(composed(extra + override, name=name))
    return sorted(key for key in keys(config) if not key.endswith("_target_"))


@torch.no_grad()
def results(inputs):
    """What the weights in released/ and the solvers without any make of the inputs."""
    image, field = (torch.from_numpy(inputs[name]) for name in ("image", "field"))
    problem = image.nan_to_num(1)[None, None], BlurDecimate(), 0.3
    found = {}
    for name in DENOISERS:
        for kind, data in {"image": image, "field": field}.items():
            found[f"{name}, {kind}"] = sartorch.despeckle(data, 3, denoiser=RELEASED / f"{name}.safetensors")
    for name, make in SOLVERS.items():
        solver = denoisers.load(RELEASED / f"{name}.safetensors", into=make())
        found[name] = solver(image, 3) if name == "split_bregman" else solver(*problem)
    for solver in (sartorch.MuLoG("tv"), sartorch.SplitBregman(1.5), sartorch.WisTV.as_printed(0.5)):
        found[type(solver).__name__] = solver(field, 3)
    for prior in (prox.Cauchy(margin=3), prox.GMC(0.5), prox.TotalVariation(1.0)):
        found[type(prior).__name__] = sartorch.ForwardBackward(prior, 10, accelerate=True)(*problem)
    return {name: value.numpy() for name, value in found.items()}


def _names():
    paths = {f"sartorch.{name}" for name in sartorch.__all__}
    for package in [path for path in paths if inspect.ismodule(locate(path))]:
        paths |= {f"{package}.{name}" for name in locate(package).__all__}
    for page in [
        Path("README.md"),
        *Path("docs").glob("*.md"),
        *Path("notebooks").glob("*"),
        *Path("configs").rglob("*.yaml"),
    ]:
        text = page.read_text("utf-8")
        paths |= set(re.findall(r"\b(?:sartorch|train)(?:\.\w+)+", text))
        for module, names in re.findall(r"from (sartorch[\w.]*) import ([\w, ]+)", text):
            paths |= {f"{module}.{name.strip()}" for name in names.split(",")}
    found = {}
    for path in sorted(paths):
        try:
            found[path] = signature(locate(path))
        except (ImportError, AttributeError):
            continue
    return found


def _write():
    shutil.rmtree(RELEASED, ignore_errors=True)
    RELEASED.mkdir()
    modules = [module.name for module in pkgutil.walk_packages(sartorch.__path__, "sartorch.")]
    groups = sorted(f"{file.parent.name}={file.stem}" for file in Path(CONFIGS).glob("*/*.yaml"))
    surface = {
        "modules": {"all": [name for name in modules if "._" not in name and importlib.import_module(name)]},
        "names": _names(),
        "flags": flags(),
        "configs": {group: config_keys(group) for group in groups},
    }
    for name, table in surface.items():
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
        (RELEASED / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")

    torch.manual_seed(0)
    for name, make in (DENOISERS | SOLVERS).items():
        module = make()
        for parameter in module.parameters():
            parameter.data += 0.1 * torch.randn_like(parameter)
        denoisers.save(module, RELEASED / f"{name}.safetensors")
    field = speckle.simulate(speckle.polsar_scene(speckle.landscape(16))[..., :2, :2], 3, seed=0)
    inputs = {"image": field[..., 0, 0].real.clone().numpy(), "field": field.numpy()}
    inputs["image"][3, 4] = np.nan
    np.savez(RELEASED / "inputs.npz", **inputs)
    np.savez(RELEASED / "results.npz", **results(inputs))

    with tempfile.TemporaryDirectory() as folder:
        run(composed(*TRAINING, f"output_dir={folder}", "trainer.max_epochs=1"))
        state = torch.load(f"{folder}/last.ckpt", weights_only=True)
        # Only the name of the temporary folder is left out.
        state["callbacks"] = {name: x for name, x in state["callbacks"].items() if folder not in str(x)}
        torch.save(state, RELEASED / "last.ckpt")
        for name, data in {"intensity.tif": inputs["image"], "matrices.h5": inputs["field"]}.items():
            np.save(source := f"{folder}/{Path(name).stem}.npy", data)
            arguments = [
                "despeckle",
                source,
                "-o",
                f"{folder}/{name}",
                "--method",
                "boxcar",
                "--units",
                "intensity",
            ]
            assert CliRunner().invoke(build_app(), arguments).exit_code == 0
            shutil.copy(f"{folder}/{name}", RELEASED)


if __name__ == "__main__":
    _write()
