"""Weights as safetensors, with a versioned description from which the denoiser is rebuilt.

The description is JSON under the metadata key ``sartorch``. It can name only the architectures listed here,
and nothing is unpickled.
"""

import json
import os
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save as serialise
from torch import Tensor, nn

from sartorch import denoisers
from sartorch.denoisers.layout import use_channels_last

FORMAT_VERSION = 1
# Each architecture's arguments, which it also has as attributes.
_ARGUMENTS = {
    "SpeckleNet": ("stages", "widths"),
    "DnCNN": ("depth", "width"),
    "DRUNet": ("widths", "blocks"),
    "TV": ("strength", "iterations"),
    "Unrolled": ("denoiser", "stages", "tied"),
}
_LARGEST_SETTING = 4096


def save(
    module: nn.Module,
    path: str | os.PathLike[str],
    training: dict[str, Any] | None = None,
    half: bool = False,
) -> None:
    """Write a module's weights, in ``half`` precision if asked, with any notes on its ``training``."""
    tensors = {
        name: tensor.detach().cpu().contiguous().clone() for name, tensor in module.state_dict().items()
    }
    if half:
        tensors = {
            name: x.half() if x.is_floating_point() and x.ndim > 1 else x for name, x in tensors.items()
        }
    description = {"format_version": FORMAT_VERSION, "model": _describe(module), "training": training or {}}
    staged = Path(f"{path}.{os.getpid()}.partial")
    try:
        # Not safetensors' own writer, whose files only their owner can read.
        staged.write_bytes(serialise(tensors, {"sartorch": json.dumps(description)}))
        staged.replace(path)
    finally:
        staged.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], into: nn.Module | None = None) -> nn.Module:
    """The denoiser that a file describes. For any other module, build it and pass it as ``into``."""
    description, tensors = _read(path)
    try:
        if into is not None:
            into.load_state_dict(tensors)
            return into
        # Without storage, so that a description cannot claim memory that its tensors do not back.
        with torch.device("meta"):
            module = _build(description["model"])
        module.load_state_dict(
            {name: x.to(torch.float32, copy=True) for name, x in tensors.items()}, assign=True
        )
    except (KeyError, TypeError, AttributeError, IndexError, RuntimeError, ValueError) as error:
        raise ValueError(f"cannot load {path}: {' '.join(str(error).split())[:300]}") from None
    use_channels_last(module)
    return module.eval()


def _read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Tensor]]:
    try:
        with safe_open(path, "pt") as file:
            description = json.loads((file.metadata() or {})["sartorch"])
            version = description["format_version"]
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, KeyError, TypeError, json.JSONDecodeError):
        raise ValueError(
            f"{path} is not a sartorch checkpoint, such as a run's weights.safetensors"
        ) from None
    if version != FORMAT_VERSION:
        raise ValueError(f"{path} has checkpoint format {version}; upgrade sartorch to read it")
    return description, tensors


def _describe(module: Any) -> dict[str, Any]:
    name = type(module).__name__
    if name not in _ARGUMENTS or not type(module).__module__.startswith("sartorch.denoisers"):
        return {"architecture": f"{type(module).__module__}.{name}"}
    arguments = {
        key: _describe(module.copies[0]) if key == "denoiser" else getattr(module, key)
        for key in _ARGUMENTS[name]
    }
    return {"architecture": name, **arguments}


def _build(model: dict[str, Any]) -> nn.Module:
    name = model["architecture"]
    if name not in _ARGUMENTS:
        raise ValueError(f"it holds a {name}; build one, and call sartorch.denoisers.load(path, into=it)")
    arguments = {key: _build(model[key]) if key == "denoiser" else model[key] for key in _ARGUMENTS[name]}
    if any(isinstance(value, int) and value > _LARGEST_SETTING for value in arguments.values()):
        raise ValueError(f"its {name} has a setting above {_LARGEST_SETTING}")
    return getattr(denoisers, name)(**arguments)
