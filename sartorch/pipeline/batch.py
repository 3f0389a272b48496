"""Many scenes in one run: small ones share calls, finished ones are kept, and bad ones fail alone."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from sartorch.io.atomic import check_output
from sartorch.io.companions import copy_companion
from sartorch.pipeline.cluster import Runner
from sartorch.pipeline.despeckling import Report, SceneRun, despeckle_file, make_tile_solver
from sartorch.pipeline.failures import ClusterError, explain
from sartorch.pipeline.patches import Patch
from sartorch.pipeline.planning import Job, plan_batch
from sartorch.pipeline.results import is_finished, uncertainty_path
from sartorch.pipeline.settings import DespeckleSettings
from sartorch.pipeline.streaming import stream
from sartorch.pipeline.threads import map_files
from sartorch.pipeline.tile_solver import Solved

__all__ = ["Job", "Outcome", "plan_batch", "run_batch"]

_MAX_OPEN_SCENES = 16


@dataclass(frozen=True)
class Outcome:
    """Only the companions of scenes, such as masks, are "copied" or "skipped"."""

    job: Job
    status: Literal["done", "kept", "failed", "copied", "skipped"]
    error: str = ""
    report: Report | None = None


def run_batch(
    jobs: Sequence[Job],
    settings: DespeckleSettings,
    overwrite: bool = False,
    runner: Runner | None = None,
    advance: Callable[[float], None] | None = None,
) -> Generator[Outcome, None, None]:
    """Despeckle each job, and yield its outcome as it ends. One that fails does not stop the rest.

    A result of the same request is kept, so that a batch that was killed resumes. `advance` is
    called with amounts of work that add up to that of the jobs. The loss of a cluster is raised.
    """
    batch = _Batch(jobs, settings, overwrite, runner or Runner(), advance or (lambda work: None))
    large: list[Job] = []
    yield from batch.run_small(large)
    yield from batch.run_large(large)


class Inputs:
    """The files that jobs read, which no result may replace."""

    def __init__(self, jobs: Sequence[Job]) -> None:
        self._by_folder: defaultdict[Path, list[Path]] = defaultdict(list)
        for file in (file for job in jobs for file in job.files):
            self._by_folder[file.resolve().parent].append(file)

    def near(self, output: Path) -> list[Path]:
        """Only those in the folders that a result touches, so that the cost is not quadratic in the batch."""
        output = output.resolve()
        folders = (output.parent, output, output.with_suffix(".data"))
        return [file for folder in folders for file in self._by_folder.get(folder, ())]


def pass_on(job: Job, overwrite: bool, inputs: Inputs) -> Outcome:
    """Copy or skip a file that is not backscatter."""
    if not (job.companion and job.companion.copy):
        return Outcome(job, "skipped")
    check_output(job.output, True, inputs.near(job.output))
    copy_companion(job.source, job.output, overwrite)
    return Outcome(job, "copied")


#: A job that has ended, one that is read and waits for its result, or one that needs tiles.
_Loaded = Outcome | tuple[Job, SceneRun, Patch] | Job


class _Batch:
    def __init__(
        self,
        jobs: Sequence[Job],
        settings: DespeckleSettings,
        overwrite: bool,
        runner: Runner,
        advance: Callable[[float], None],
    ) -> None:
        self.jobs, self.settings, self.overwrite = jobs, settings, overwrite
        self.runner, self.advance = runner, advance
        self.capacity = runner.capacity(settings.device)
        self.inputs = Inputs(jobs)
        self.peers = tuple(job.source for job in jobs if not (job.error or job.companion))

    def run_small(self, large: list[Job]) -> Iterator[Outcome]:
        """Run the jobs of one tile each, in groups that fill a call. The others are added to `large`."""
        small = [job for job in self.jobs if job.work <= self.capacity.tile]
        large += [job for job in self.jobs if job.work > self.capacity.tile]
        # At least a few groups for each worker, or reading and writing have nothing to overlap with.
        room = min(self.capacity.call, sum(job.work for job in small) // (4 * self.runner.workers))
        solve = make_tile_solver(self.settings, self.runner).solve_scenes
        done = 0
        try:
            for results in stream(_groups(small, room), self._load, solve, self._store, self.runner):
                for result in results:
                    done += 1
                    if isinstance(result, Job):
                        large.append(result)
                        continue
                    self.advance(result.job.work)
                    yield result
        except ChildProcessError:
            large += small[done:]  # One by one, only the scene that kills its workers fails.

    def run_large(self, jobs: list[Job]) -> Iterator[Outcome]:
        if self.runner.workers == 1:
            yield from map(self._run_one, jobs)
            return
        # A scene of a few tiles cannot keep a cluster busy.
        with ThreadPoolExecutor(min(self.runner.workers, _MAX_OPEN_SCENES)) as threads:
            try:
                for finished in as_completed([threads.submit(self._run_one, job) for job in jobs]):
                    yield finished.result()
            except BaseException:
                self.runner.stop()
                threads.shutdown(cancel_futures=True)
                raise

    def _without_work(self, job: Job) -> Outcome | None:
        if job.error:
            return Outcome(job, "failed", job.error)
        if job.companion:
            return pass_on(job, self.overwrite, self.inputs)
        if self.overwrite or not job.output.exists():
            return None
        request = self.settings.request(job.files) | ({"format": job.format} if job.format else {})
        if not is_finished(job.output, request, self.inputs.near(job.output)):
            return None
        if self.settings.uncertainty and not uncertainty_path(job.output).exists():
            raise ValueError(f"{job.output} exists without its uncertainty; pass --overwrite to make both")
        return Outcome(job, "kept")

    def _load(self, group: list[Job]) -> tuple[list[_Loaded], list[Patch]]:
        def load(job: Job) -> _Loaded:
            try:
                if outcome := self._without_work(job):
                    return outcome
                options = (
                    self.settings,
                    self.capacity,
                    self.overwrite,
                    self.inputs.near(job.output),
                    self.peers,
                )
                with SceneRun(job.source, job.output, *options) as run:
                    return (job, run, run.read_whole()) if len(run.tiles) == 1 else job
            except Exception as error:
                return _failure(job, error)

        loaded = map_files(load, group)
        return loaded, [entry[2] for entry in loaded if isinstance(entry, tuple)]

    def _store(self, loaded: list[_Loaded], solved: Sequence[Solved | Exception]) -> list[Outcome | Job]:
        results = dict(zip([entry[1] for entry in loaded if isinstance(entry, tuple)], solved, strict=True))

        def store(entry: _Loaded) -> Outcome | Job:
            if not isinstance(entry, tuple):
                return entry
            job, run, _ = entry
            try:
                return Outcome(job, "done", report=run.write_whole(results[run]))
            except Exception as error:
                return _failure(job, error)

        return map_files(store, loaded)

    def _run_one(self, job: Job) -> Outcome:
        shares: list[float] = []

        def advance(share: float) -> None:
            shares.append(share)
            self.advance(share * job.work)

        try:
            if outcome := self._without_work(job):
                return outcome
            options = self.settings, self.overwrite, self.runner, advance, self.inputs.near(job.output)
            return Outcome(job, "done", report=despeckle_file(job.source, job.output, *options, self.peers))
        except ClusterError:
            raise
        except Exception as error:
            return _failure(job, error)
        finally:
            advance(1 - sum(shares))


def _failure(job: Job, error: Exception) -> Outcome:
    return Outcome(job, "failed", explain(error, job.source))


def _groups(jobs: Sequence[Job], room: int) -> list[list[Job]]:
    groups: list[list[Job]] = []
    filled = 0
    for job in jobs:
        if not groups or filled + job.work > room:
            groups.append([])
            filled = 0
        groups[-1].append(job)
        filled += job.work
    return groups
