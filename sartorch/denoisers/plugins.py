"""Classes from outside, which are imported only when the user names them."""

import os
import re
import sys
from importlib import import_module, metadata
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any, NamedTuple

_CLASS = re.compile(r"([^\W\d][\w.]*:[^\W\d][\w.]*)(?::(.+))?", re.DOTALL)


class Named(NamedTuple):
    """What a user named: a class or function as ``pkg.module:Class``, a file of weights, or both."""

    target: str | None
    file: Path | None


def parse(choice: Any, group: str) -> Named | None:
    """Read ``FILE``, ``pkg.module:Class[:FILE]`` or ``ENTRY[:FILE]``, for an entry point of this group."""
    if not isinstance(choice, str | os.PathLike):
        return None
    if os.path.isfile(choice):  # noqa: PTH113, as Path.is_file raises on some names
        return Named(None, Path(choice))
    if not isinstance(choice, str):
        return None
    name, _, file = choice.partition(":")
    for entry in metadata.entry_points(group=group, name=name):
        return Named(f"{entry.module}:{entry.attr}", Path(file).expanduser() if file else None)
    if match := _CLASS.fullmatch(choice):
        return Named(match[1], Path(match[2]).expanduser() if match[2] else None)
    return None


def import_target(target: str) -> Any:
    """Import ``pkg.module:Class``, from the installed packages or else from the working folder."""
    module, _, name = target.partition(":")
    top = module.partition(".")[0]
    if PathFinder.find_spec(top, [folder := str(Path.cwd())]) and folder not in sys.path:
        # It stays there, so that worker processes find the class too.
        sys.path.append(folder)
    try:
        found = import_module(module)
        for part in name.split("."):
            found = getattr(found, part)
    except (ImportError, AttributeError, SyntaxError) as error:
        raise ValueError(f"cannot import {target}: {error}") from None
    if not callable(found):
        raise ValueError(f"{target} is no class or function")
    return found


def instantiate(kind: Any) -> Any:
    """An instance of a class with its default arguments. A function serves as it is."""
    try:
        return kind() if isinstance(kind, type) else kind
    except TypeError as error:
        raise ValueError(f"cannot build {kind.__name__} with no arguments: {error}") from None
