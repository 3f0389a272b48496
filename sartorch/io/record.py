"""The tags by which a result says how it was made."""

import json
from collections.abc import Mapping, Sequence

import sartorch

PREFIX = "SARTORCH_"
SCHEMA, VERSION = "SARTORCH_RECORD", "SARTORCH_VERSION"
UNITS, CHANNELS, BASIS = "SARTORCH_UNITS", "SARTORCH_CHANNELS", "SARTORCH_BASIS"
SETTINGS = "SARTORCH_SETTINGS"
SCHEMA_VERSION = "1"


def make(
    settings: Mapping[str, object] | None,
    units: str | None = None,
    channels: Sequence[str] = (),
    basis: str | None = None,
) -> dict[str, str]:
    tags = {
        SCHEMA: SCHEMA_VERSION,
        VERSION: sartorch.__version__,
        UNITS: units,
        CHANNELS: json.dumps(list(channels)) if channels else None,
        BASIS: basis,
        SETTINGS: json.dumps(dict(settings), default=str) if settings else None,
    }
    return {key: value for key, value in tags.items() if value}


def settings(tags: Mapping[str, str]) -> dict[str, object]:
    """The recorded settings; empty if there is no record that this version understands."""
    value = _decoded(tags, SETTINGS)
    return value if isinstance(value, dict) else {}


def is_despeckled(tags: Mapping[str, str]) -> bool:
    return str(settings(tags).get("task")).startswith("despeckle")


def by_product(tags: Mapping[str, str]) -> str:
    """What a result holds if it is no scene of its own: uncertainty, temporal mean or change."""
    recorded = settings(tags)
    return "change" if recorded.get("task") == "change" else str(recorded.get("content", ""))


def channels(tags: Mapping[str, str]) -> tuple[str, ...]:
    value = _decoded(tags, CHANNELS)
    return tuple(map(str, value)) if isinstance(value, list) else ()


def _decoded(tags: Mapping[str, str], key: str) -> object:
    try:
        return json.loads(tags[key]) if tags.get(SCHEMA) == SCHEMA_VERSION else None
    except (KeyError, ValueError):
        return None
