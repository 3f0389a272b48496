"""Which of a product's files are backscatter, and which only come with it."""

import os
import shutil
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from sartorch import names

from . import ancillary, record
from .atomic import atomic_output
from .formats import open_raster, sidecars
from .formats.arrays import NoImageError
from .options import ReadOptions
from .paths import archive_suffix, as_source, local_container
from .probing import probe
from .raster import MAX_DIMENSION
from .search import find_files

_PICTURES = (".png", ".jpg", ".jpeg", ".bmp")
_PREVIEW, _METADATA = "a preview", "metadata, with no image"
_BY_PRODUCT, _RESULT = "a by-product of an earlier run", "an earlier result of another input"
_OUR_WORDS = {"uncertainty", "mean", "change"}


class Found(NamedTuple):
    """A scene, and its folder relative to the input that held it."""

    path: Path
    below: Path


class Companion(NamedTuple):
    """A file that is not backscatter: what it is, and whether a result is better with a copy of it."""

    path: Path
    below: Path
    reason: str
    copy: bool


class Survey(NamedTuple):
    scenes: list[Found]
    companions: list[Companion]
    errors: dict[Path, str]


def survey(
    inputs: Iterable[str | os.PathLike[str]], exclude: Path | None = None, options: ReadOptions | None = None
) -> Survey:
    """Sort all that these files, folders, archives and globs hold. Searches leave out the folder `exclude`.

    A lone file for which `options` gives units is a scene, whatever it looks like.
    """
    sources, options = [as_source(given) for given in inputs], options or ReadOptions()
    found: dict[Path, Found] = {}
    errors = {}
    for source in sources:
        try:
            for path in find_files(source, exclude):
                found.setdefault(path.resolve(), Found(path, _below(source, path)))
        except (ValueError, OSError) as error:
            errors[source] = str(error)
    insisted = options.units is not None and len(found) == 1
    reasons = {} if insisted else companion_reasons([entry.path for entry in found.values()], options.dataset)
    twins = _results_beside_sources([entry.path for entry in found.values() if entry.path not in reasons])
    reasons |= dict.fromkeys(twins - set(sources), _RESULT)
    scenes = [entry for entry in found.values() if entry.path not in reasons]
    companions = [
        Companion(*entry, reason, reason not in (_PREVIEW, _METADATA, _BY_PRODUCT, _RESULT))
        for entry in found.values()
        if (reason := reasons.get(entry.path))
    ]
    return Survey(scenes, companions, errors)


def _results_beside_sources(paths: Sequence[Path]) -> set[Path]:
    """Despeckled files that have the name of one that is not. In a series they would pass for more dates."""
    namesakes = defaultdict(list)
    for path in paths:
        namesakes[path.stem].append(path)
    found = set()
    for group in namesakes.values():
        results = set(filter(_is_result, group)) if len(group) > 1 else set()
        found |= results if len(results) < len(group) else set()
    return found


def _is_result(path: Path) -> bool:
    with suppress(ValueError, OSError), closing(open_raster(path)) as raster:
        return record.is_despeckled(raster.tags)
    return False


def _below(source: Path, path: Path) -> Path:
    """An archive counts as a folder of its name, unless it wraps a single file or folder."""
    parts = []
    for folder in reversed([parent for parent in path.parents if source in parent.parents]):
        if not (suffix := archive_suffix(folder.name)):
            parts.append(folder.name)
        elif sum(not entry.name.startswith((".", "__MACOSX")) for entry in folder.iterdir()) > 1:
            parts.append(folder.name[: -len(suffix)])
    return Path(*parts)


def companion_reasons(paths: Sequence[Path], dataset: str | None = None) -> dict[Path, str]:
    """What each of these files is, for those that are not backscatter."""
    products, folders = set(), set()
    for path in paths:
        if path.suffix.lower() not in _PICTURES and not names.layer_in(path.name):
            folders.add(path.parent)
            if names.polarisation(path.stem) or path.stem.endswith("_amp"):
                products.add((path.parent, names.product_stem(path.name)))
    reasons = {
        path: _reason_by_name(path, (path.parent, names.product_stem(path.name)) in products)
        or _reason_by_content(path, len(paths) > 1 and path.parent in folders, dataset)
        for path in paths
    }
    if all(reasons.values()):  # Smoothness tells only beside something that is not smooth.
        return {path: reason for path, reason in reasons.items() if reason != ancillary.SMOOTH}
    return {path: reason for path, reason in reasons.items() if reason}


def _reason_by_name(path: Path, is_in_product: bool) -> str:
    """A name alone counts only in a product: study_area.tif may well be a scene."""
    if not (is_in_product or names.provider_units(path.name)):
        return ""
    is_picture = path.suffix.lower() in _PICTURES and not names.polarisation(path.stem)
    return _PREVIEW if is_picture and is_in_product else names.layer_in(path.name)


def _reason_by_content(path: Path, is_beside_scene: bool, dataset: str | None) -> str:
    layer, is_picture = names.layer_in(path.name), path.suffix.lower() in _PICTURES
    is_ours = bool(_OUR_WORDS & set(names.words(path.name)))
    if not (layer or is_ours) and (
        names.polarisation(path.stem) or names.is_backscatter(path.stem) or path.is_dir()
    ):
        return ""
    try:
        with closing(open_raster(path, dataset)) as raster:
            bands = dict(enumerate(raster.bands))
            if raster.format == "hdf5" and min(raster.shape) <= MAX_DIMENSION and is_beside_scene:
                return _METADATA
            if record.by_product(raster.tags) and is_beside_scene:
                return _BY_PRODUCT
            if record.UNITS in raster.tags or any(band.dtype.kind == "c" for band in bands.values()):
                return ""
            if is_picture and is_beside_scene and len(bands) == 3:
                return _PREVIEW
            if any(names.is_backscatter(b.name) or names.is_channel(b.name) for b in bands.values()):
                return ""
            if all(map(ancillary.is_labelled_ancillary, bands.values())) and raster.format not in (
                "npz",
                "mat",
            ):
                return layer or f"its bands are {', '.join(b.name or b.unit for b in bands.values())}"
            bands = dict(list(bands.items())[:4])
            probes = probe(raster, bands)
            looks = {ancillary.appearance(ancillary.sample_values(b, i, probes)) for i, b in bands.items()}
    except NoImageError:
        return _METADATA if is_beside_scene else ""
    except (ValueError, OSError):
        return ""  # Opening it as a scene reports the fault.
    if layer in ("a coherence", "a ratio") or (layer and looks - {""} and ancillary.SPECKLED not in looks):
        return layer
    if layer in ("a mask", "an angle", "a height", "a phase") and ancillary.SPECKLED not in looks:
        return layer
    plain = {ancillary.CLASSES, ancillary.PHASE} | (set() if is_picture else {ancillary.SMOOTH})
    return min(looks) if looks <= plain else ""


def copy_companion(path: Path, output: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Copy a file with its headers, unless the same bytes are there already."""
    output = Path(output)
    if path.is_file() and output.is_file() and _same_bytes(path, output):
        return
    parts = [path, *sidecars.attached_files(path)]
    with atomic_output(output, overwrite, [*parts, *filter(None, [local_container(path)])]) as staged:
        for part in parts:
            whole = part.name.startswith(path.name)
            name = output.name + part.name[len(path.name) :] if whole else output.stem + part.suffix
            try:
                _copy(part, staged.with_name(part.name if part.is_dir() and part != path else name))
            except OSError as error:
                raise OSError(f"cannot write {output}: {error.strerror or error}") from error


def _copy(source: Path, target: Path) -> None:
    if source.is_dir():
        target.mkdir()
        for entry in source.iterdir():
            _copy(entry, target / entry.name)
        return
    with source.open("rb") as stream, target.open("wb") as copy:
        shutil.copyfileobj(stream, copy, 2**20)


def _same_bytes(first: Path, second: Path) -> bool:
    with first.open("rb") as one, second.open("rb") as other:
        while (piece := one.read(2**20)) == other.read(2**20):
            if not piece:
                return True
    return False
