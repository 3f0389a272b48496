"""A module as JSON: its class and its arguments. Only classes that the caller lists are ever built."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from sartorch.denoisers.unrolled import Untied

#: From an architecture's name to what builds it, or None if it may not be built.
Lookup = Callable[[str], Callable[..., Any] | None]

_LARGEST_SETTING = 4096
# These take names, which could import code or download weights. A file must describe them instead.
_PARTS = ("denoiser", "prior")


def describe(module: Any, known: Mapping[str, Mapping[str, Any]] | None = None) -> dict[str, Any]:
    """The class of a module and its constructor's arguments.

    An argument is read from ``module.settings()`` if there is such a method, and else from the attribute
    of its name. For classes from outside, ``known`` may give them by ``module.Class``.
    """
    kind = module if inspect.isroutine(module) else type(module)
    path = f"{kind.__module__}.{kind.__qualname__}"
    if not isinstance(module, nn.Module):
        return {"architecture": path}
    ours = path.startswith("sartorch.")
    settings: Any = getattr(module, "settings", None)
    given = {**(known or {}).get(path, {}), **(settings() if callable(settings) else {})}
    arguments = {}
    for name in _parameters(kind):
        if name in given or hasattr(module, name):
            value = given[name] if name in given else getattr(module, name)
            if _is_plain(value):
                arguments[name] = value
            elif ours or name in _PARTS:
                arguments[name] = _describe_argument(value, known)
    return {**arguments, "architecture": kind.__name__ if ours else path}


def build(model: Mapping[str, Any], lookup: Lookup) -> Any:
    """The module that :func:`describe` gave. Arguments that it lacks take their defaults."""
    name = model["architecture"]
    kind = lookup(name)
    if kind is None:
        raise UnknownArchitecture(name)
    arguments = {key: _build_argument(key, x, lookup) for key, x in model.items() if key != "architecture"}
    if any(isinstance(value, int) and value > _LARGEST_SETTING for value in arguments.values()):
        raise ValueError(f"its {name} has a setting above {_LARGEST_SETTING}")
    return kind(**arguments)


def architectures(model: Any) -> list[str]:
    """The names in a description, the outermost first."""
    if not isinstance(model, dict) or "architecture" not in model:
        return []
    return [str(model["architecture"]), *(name for part in model.values() for name in architectures(part))]


class UnknownArchitecture(Exception):
    """A description names a class that the caller did not list."""


def _parameters(kind: Any) -> list[str]:
    """The named arguments of a constructor, and of those that it passes the rest to."""
    names: list[str] = []
    for base in kind.__mro__[: kind.__mro__.index(nn.Module)]:
        if "__init__" in vars(base):
            parameters = list(inspect.signature(base.__init__).parameters.values())[1:]
            names += [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
            if not (
                base.__module__.startswith("sartorch.") and any(p.kind is p.VAR_KEYWORD for p in parameters)
            ):
                break
    return list(dict.fromkeys(names))


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, bool | int | float | str)


def _describe_argument(value: Any, known: Mapping[str, Mapping[str, Any]] | None) -> Any:
    if isinstance(value, nn.Parameter):
        return {"parameter": list(value.shape)}
    if isinstance(value, Tensor):
        return {"tensor": value.tolist()}
    if hasattr(value, "tolist"):
        return value.tolist()
    return describe(value[0] if isinstance(value, Untied) else value, known)


def _build_argument(name: str, value: Any, lookup: Lookup) -> Any:
    if isinstance(value, dict):
        if "architecture" in value:
            return build(value, lookup)
        if "tensor" in value:
            return torch.tensor(value["tensor"], device="cpu")
        return nn.Parameter(torch.ones(value["parameter"]))
    if name in _PARTS and value is not None:
        raise ValueError(f"its {name} is a name, not a description")
    return value
