"""The checks of arguments. Each returns the value, or raises a one-line ValueError that names it."""

import math
from collections.abc import Collection
from numbers import Integral
from typing import Any, TypeVar

T = TypeVar("T")


def positive(name: str, value: T) -> T:
    """A positive and finite number. None passes, and so does a tensor, which could be read only by a wait."""
    if _is_given(value) and not 0 < _number(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value!r}")
    return value


def not_negative(name: str, value: T) -> T:
    """As :func:`positive`, with zero allowed."""
    if _is_given(value) and not 0 <= _number(value) < math.inf:
        raise ValueError(f"{name} must be finite and not negative, not {value!r}")
    return value


def whole(name: str, value: Any, least: int = 1, odd: bool = False) -> int:
    """A whole number of at least ``least``, and if asked an ``odd`` one."""
    if not isinstance(value, Integral) or int(value) < least or (odd and int(value) % 2 == 0):
        kind = "an odd" if odd else "a"
        raise ValueError(f"{name} must be {kind} whole number of at least {least}, not {value!r}")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """One of the names in ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")
    return value


def _is_given(value: Any) -> bool:
    return value is not None and not hasattr(value, "requires_grad")


def _number(value: Any) -> float:
    try:
        return math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError):
        return math.nan
