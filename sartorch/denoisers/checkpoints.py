"""Weights as safetensors, with a versioned description from which the module is rebuilt.

The description is JSON under the metadata key ``sartorch``. Only sartorch's own classes and those that the
caller passes are built from it, and nothing is unpickled.
"""

import json
import os
import pickle
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file
from safetensors.torch import save as serialise
from torch import Tensor, nn

from sartorch import denoisers
from sartorch.denoisers.descriptions import Lookup, UnknownArchitecture, architectures, build, describe
from sartorch.denoisers.layout import use_channels_last
from sartorch.files import atomic_output
from sartorch.kernels.tracing import untransformed

FORMAT_VERSION = 1
File = str | os.PathLike[str]


def save(
    module: nn.Module,
    path: File,
    training: dict[str, Any] | None = None,
    half: bool = False,
    *,
    solver: nn.Module | None = None,
    arguments: Mapping[str, Mapping[str, Any]] | None = None,
) -> None:
    """Write a denoiser or a whole solver to one file.

    Args:
        training: any notes, as JSON values.
        half: store the larger weights in half precision.
        solver: the solver around this denoiser, if it has no other weights. Its settings are saved too.
        arguments: by ``module.Class``, those that your classes do not keep as attributes of the same name.
    """
    tensors = {
        name: tensor.detach().cpu().contiguous().clone() for name, tensor in module.state_dict().items()
    }
    if half:
        tensors = {
            name: x.half() if x.is_floating_point() and x.ndim > 1 else x for name, x in tensors.items()
        }
    model = describe(module, arguments)
    description = {"format_version": FORMAT_VERSION, "model": model, "training": training or {}}
    if solver is not None:
        description["solver"] = {**describe(solver, arguments), "denoiser": None}
    with atomic_output(path, overwrite=True) as staged:
        # Not safetensors' own writer, whose files only their owner can read.
        staged.write_bytes(serialise(tensors, {"sartorch": json.dumps(description)}))


def load(path: File, into: nn.Module | None = None, *, classes: Iterable[Any] = ()) -> nn.Module:
    """The denoiser that a file describes. Pass any ``classes`` of your own, or a built one as ``into``."""
    description, tensors = read(path)
    with explained(path):
        if into is None:
            return rebuild(description["model"], tensors, lookup_in([denoisers], classes))
        into.load_state_dict(tensors)
        return into


def read(path: File, weights: bool = True) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """A file's description and, if asked, its tensors."""
    try:
        with untransformed(), safe_open(path, "pt") as file:
            description = json.loads((file.metadata() or {})["sartorch"])
            version = description["format_version"]
            tensors = {name: file.get_tensor(name) for name in file.keys() if weights}  # noqa: SIM118
    except (SafetensorError, KeyError, TypeError, json.JSONDecodeError):
        raise NotACheckpoint(
            f"{path} is not a sartorch checkpoint, such as a run's weights.safetensors"
        ) from None
    if version != FORMAT_VERSION:
        raise ValueError(f"{path} has checkpoint format {version}; upgrade sartorch to read it")
    return description, tensors


class NotACheckpoint(ValueError):
    """A file that sartorch did not write."""


def rebuild(model: dict[str, Any], tensors: dict[str, Tensor], lookup: Lookup) -> nn.Module:
    """The module of a description, with these weights in single precision."""
    # Without storage, so that a description cannot claim memory that its tensors do not back. Classes from
    # outside may hold tensors that are not saved, and need it.
    ours = not any("." in name for name in architectures(model))
    with torch.device("meta") if ours else nullcontext():
        module = build(model, lookup)
    single = {name: x.float() if x.is_floating_point() else x for name, x in tensors.items()}
    module.load_state_dict({name: x.clone() for name, x in single.items()}, assign=ours)
    if ours:
        use_channels_last(module)
    return module.eval()


def lookup_in(packages: Iterable[Any], classes: Iterable[Any]) -> Lookup:
    """Finds the modules that these packages export, and the user's classes by their own names.

    Their package is not compared, since a class trained in a script was saved as ``__main__``'s.
    """
    packages, theirs = list(packages), {getattr(kind, "__name__", None): kind for kind in classes}

    def lookup(name: str) -> Any:
        if "." in name:
            found = theirs.get(name.rpartition(".")[2])
            return found if found is None or isinstance(found, type) else lambda: found
        found = next((getattr(package, name) for package in packages if name in package.__all__), None)
        return found if isinstance(found, type) and issubclass(found, nn.Module) else None

    return lookup


@contextmanager
def explained(path: File) -> Iterator[None]:
    """Build modules in here: whatever a bad description or bad weights raise becomes one line."""
    try:
        with untransformed():
            yield
    except UnknownArchitecture as error:
        module, _, name = str(error).rpartition(".")
        if module.startswith("sartorch."):
            advice = "this file lacks its settings, so build one and call load(path, into=it)"
        elif module:
            advice = f"a file imports nothing, so name it as {module}:{name}:{path}, or load(path, into=it)"
        else:
            advice = "a solver needs solvers.load(path) or load(path, into=it), and a newer class an upgrade"
        raise ValueError(f"cannot load {path}: it holds a {name}; {advice}") from None
    except (KeyError, TypeError, AttributeError, IndexError, RuntimeError, ValueError) as error:
        raise ValueError(f"cannot load {path}: {' '.join(str(error).split())[:300]}") from None


def load_plain_weights(path: File, into: nn.Module) -> nn.Module:
    """Load a state dict that torch or safetensors wrote. No object is unpickled."""
    try:
        safe = Path(path).suffix == ".safetensors"
        into.load_state_dict(load_file(path) if safe else torch.load(path, "cpu", weights_only=True))
    except (pickle.UnpicklingError, SafetensorError, RuntimeError, TypeError, EOFError, KeyError):
        raise ValueError(f"{path} does not hold plain weights of a {type(into).__name__}") from None
    return into.eval()
