"""What the inputs of a batch or a series hold, and where each result goes."""

import os
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from sartorch.io.companions import Companion, survey
from sartorch.io.formats import natural_format, open_raster, result_name
from sartorch.pipeline.dates import are_dated, group_dates
from sartorch.pipeline.failures import explain
from sartorch.pipeline.grids import Grid, align
from sartorch.pipeline.settings import DespeckleSettings
from sartorch.pipeline.threads import map_files


@dataclass(frozen=True)
class Job:
    """One input of a batch.

    Attributes:
        work: counts its stored values.
        error: why it cannot be opened.
        format: that of its result.
        companion: set for a mask, a DEM or the like, which is copied or skipped.
    """

    source: Path
    output: Path
    files: tuple[Path, ...] = ()
    work: int = 0
    error: str = ""
    format: str | None = None
    grid: Grid | None = None
    companion: Companion | None = None

    def __hash__(self) -> int:
        return hash((self.source, self.output))


def plan_batch(
    inputs: Sequence[str | os.PathLike[str]],
    folder: str | os.PathLike[str],
    settings: DespeckleSettings,
    companions: bool = False,
) -> list[Job]:
    """A job for each scene in these files, folders, archives, URLs and globs, with its output in `folder`.

    A result has its input's name, and its place below an input folder. Inputs of the same name also keep
    the folders that tell them apart. With `companions`, files that are not backscatter get jobs too.
    """
    folder = Path(folder)
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, but with several inputs the output is a folder")
    found = survey(inputs, folder, settings.reading)
    jobs = [Job(given, folder / given.name, error=error) for given, error in found.errors.items()]
    jobs += map_files(lambda scene: _plan_job(scene.path, folder / scene.below, settings), found.scenes)
    jobs += [
        Job(other.path, folder / other.below / other.path.name, (other.path,), companion=other)
        for other in found.companions * companions
    ]
    return _with_distinct_outputs(jobs, folder)


def count_dates(jobs: Sequence[Job]) -> int:
    """How many dates the scenes are if they seem to be a series of one place, and else 0."""
    grids = {job.source: job.grid for job in jobs if job.grid}
    if len(grids) < 2:
        return 0
    try:
        union, places = align(list(grids.values()), list(grids))
    except ValueError:
        return 0
    # Chips that were cut from one scene may overlap too, but each holds little of the whole.
    areas = sorted(place.height * place.width for place in places)
    coincide = 2 * areas[len(areas) // 2] > union.shape[0] * union.shape[1]
    is_mapped = all(grid.georeference.transform for grid in grids.values())
    dates = len(group_dates(list(grids)))
    is_series = are_dated(list(grids)) or (is_mapped and len(set(places)) == 1)
    return dates if coincide and is_series and dates > 1 else 0


def _plan_job(source: Path, folder: Path, settings: DespeckleSettings) -> Job:
    try:
        with closing(open_raster(source, settings.reading.dataset)) as raster:
            return Job(
                source,
                folder / result_name(source, raster.format, settings.format),
                tuple(raster.files),
                raster.shape[0] * raster.shape[1] * len(raster.bands),
                format=settings.format or natural_format(raster.format),
                grid=Grid(raster.shape, raster.georeference),
            )
    except Exception as error:
        name = result_name(source, "geotiff", settings.format) if source.is_file() else source.name
        return Job(source, folder / name, (source,), error=explain(error, source))


def _with_distinct_outputs(jobs: list[Job], folder: Path) -> list[Job]:
    def key(job: Job) -> str:
        return str(job.output).casefold()  # The folder may be copied to a disk that ignores case.

    def clashing() -> list[int]:
        counts = Counter(map(key, jobs))
        return [number for number, job in enumerate(jobs) if counts[key(job)] > 1]

    parents = {number: _folders(jobs[number].source) for number in clashing()}
    shared = len(Path(os.path.commonpath(list(parents.values()))).parts) if parents else 0
    for number, parent in parents.items():
        job = jobs[number]
        jobs[number] = replace(job, output=folder.joinpath(*parent.parts[shared:], job.output.name))
    for number in clashing():  # scene.h5 and scene.tif in one folder
        job = jobs[number]
        if job.source.name != job.output.name:
            jobs[number] = replace(job, output=job.output.with_name(job.source.name + job.output.suffix))
    taken: dict[Path, Path] = {}
    for number, job in enumerate(jobs):
        if not job.error and taken.setdefault(job.output, job.source) != job.source:
            error = f"{job.source} and {taken[job.output]} would both become {job.output}; run them apart"
            jobs[number] = replace(job, error=error)
    return jobs


def _folders(source: Path) -> Path:
    """Those above a source as a relative path, in which a drive, a server or an archive is a folder too."""
    parts = Path(os.path.normpath(source.absolute())).parent.parts
    return Path(*(part.strip("/\\:").replace(":", "_") for part in parts))
