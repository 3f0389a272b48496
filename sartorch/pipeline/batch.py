"""Many scenes in one run: where each result goes, which are done already, and which failed."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from sartorch.io import record
from sartorch.io.atomic import check_output
from sartorch.io.discovery import find_scenes
from sartorch.io.formats import open_raster, result_name
from sartorch.pipeline.cluster import Runner
from sartorch.pipeline.despeckling import DespeckleSettings, Report, despeckle_file

_MAX_OPEN_SCENES = 16


@dataclass(frozen=True)
class Job:
    """One scene of a batch. `work` counts its stored values; `error` says why it cannot be opened."""

    source: Path
    output: Path
    files: tuple[Path, ...] = ()
    work: int = 0
    error: str = ""


@dataclass(frozen=True)
class Outcome:
    job: Job
    status: Literal["done", "kept", "failed"]
    error: str = ""
    report: Report | None = None


def plan_batch(
    inputs: Sequence[str | os.PathLike[str]], folder: str | os.PathLike[str], settings: DespeckleSettings
) -> list[Job]:
    """A job for each scene in these files, folders and globs, with its own output in `folder`.

    A result has its input's name, and its place below an input folder. Inputs of the same name also
    keep the folders that tell them apart.
    """
    folder = Path(folder)
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, but with several inputs the output is a folder")
    jobs: dict[Path, Job] = {}
    for given in map(Path, inputs):
        try:
            sources = find_scenes(given, exclude=folder)
        except (ValueError, OSError) as error:
            jobs[given] = Job(given, folder / given.name, error=str(error))
            continue
        for source in sources:
            below = source.parent.relative_to(given) if given in source.parents else Path()
            if source.resolve() not in jobs:
                jobs[source.resolve()] = _plan_job(source, folder / below, settings)
    return _with_distinct_outputs(list(jobs.values()), folder)


def _plan_job(source: Path, folder: Path, settings: DespeckleSettings) -> Job:
    try:
        with closing(open_raster(source, settings.reading.dataset)) as raster:
            output = folder / result_name(source, raster.format, settings.format)
            return Job(
                source, output, tuple(raster.files), raster.shape[0] * raster.shape[1] * len(raster.bands)
            )
    except Exception as error:
        name = result_name(source, "geotiff", settings.format) if source.is_file() else source.name
        return Job(source, folder / name, (source,), error=_explain(source, error))


def _with_distinct_outputs(jobs: list[Job], folder: Path) -> list[Job]:
    def key(job: Job) -> str:
        return str(job.output).casefold()  # The folder may be copied to a disk that ignores case.

    def clashing() -> list[int]:
        counts = Counter(map(key, jobs))
        return [number for number, job in enumerate(jobs) if counts[key(job)] > 1]

    parents = {number: Path(os.path.normpath(jobs[number].source.absolute())).parent for number in clashing()}
    common = os.path.commonpath(list(parents.values())) if parents else ""
    for number, parent in parents.items():
        job = jobs[number]
        jobs[number] = replace(job, output=folder / parent.relative_to(common) / job.output.name)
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


def run_batch(
    jobs: Sequence[Job],
    settings: DespeckleSettings,
    overwrite: bool = False,
    runner: Runner | None = None,
    advance: Callable[[float], None] | None = None,
) -> Generator[Outcome, None, None]:
    """Despeckle each job, and yield its outcome as it ends. One that fails does not stop the rest.

    A result of the same request is kept, so that a batch that was killed resumes. `advance` is
    called with amounts of work that add up to that of the jobs.
    """
    runner = runner or Runner()
    inputs_in: defaultdict[Path, list[Path]] = defaultdict(list)
    for file in (file for job in jobs for file in job.files):
        inputs_in[file.resolve().parent].append(file)

    def run(job: Job) -> Outcome:
        shares: list[float] = []

        def advance_share(share: float) -> None:
            shares.append(share)
            if advance:
                advance(share * job.work)

        try:
            if job.error:
                return Outcome(job, "failed", job.error)
            # Only the folders that a result touches, so that the cost is not quadratic in the batch.
            output = job.output.resolve()
            folders = (output.parent, output, output.with_suffix(".data"))
            protected = [file for folder in folders for file in inputs_in.get(folder, ())]
            if not overwrite and _is_finished(job, settings, protected):
                return Outcome(job, "kept")
            report = despeckle_file(
                job.source, job.output, settings, overwrite, runner, advance_share, protected
            )
            return Outcome(job, "done", report=report)
        except Exception as error:
            return Outcome(job, "failed", _explain(job.source, error))
        finally:
            advance_share(1 - sum(shares))

    if runner.workers == 1:
        yield from map(run, jobs)
        return
    # Small scenes are one tile each, so only several at once can keep a cluster busy.
    with ThreadPoolExecutor(min(runner.workers, _MAX_OPEN_SCENES)) as threads:
        try:
            for finished in as_completed([threads.submit(run, job) for job in jobs]):
                yield finished.result()
        except BaseException:
            runner.stop()
            threads.shutdown(cancel_futures=True)
            raise


def _is_finished(job: Job, settings: DespeckleSettings, protected: Sequence[Path]) -> bool:
    if not job.output.exists():
        return False
    check_output(job.output, True, protected)
    try:
        with closing(open_raster(job.output)) as result:
            recorded = record.settings(result.tags)
    except (ValueError, OSError):
        return False
    request = settings.request(job.files)
    if differing := [key for key, value in request.items() if recorded and recorded.get(key) != value]:
        raise ValueError(
            f"{job.output} exists, made with other settings ({', '.join(differing)}); "
            "pass --overwrite to replace it"
        )
    return bool(recorded)


def _explain(source: Path, error: Exception) -> str:
    """One line that names the scene and the cause."""
    text = " ".join(str(error).split())
    if not isinstance(error, ValueError | OSError):
        text = f"{type(error).__name__}: {text}"
    return text if str(source) in text else f"{source}: {text}"
