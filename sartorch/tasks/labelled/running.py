"""Running a job at once, or as a Dask graph in which one fit serves all chunks."""

import threading
from contextlib import nullcontext
from functools import partial
from itertools import accumulate, pairwise
from math import prod
from operator import getitem
from typing import Any
from uuid import uuid4

import numpy as np
import torch
import xarray as xr

from sartorch.tasks.labelled.jobs import Inputs, Job, as_arrays, select
from sartorch.tasks.labelled.sampling import sample_of
from sartorch.tiling import largest_core, plan_tiles

#: The numbers in a tile, whatever the chunks are.
TILE_VALUES = 2**21
_LEAST_TILE_PIXELS = 320**2
_solving = threading.Lock()


def run(job: Job, inputs: Inputs) -> list[xr.Variable]:
    """The job's results. If the pixels are lazy so are they, with the same chunks."""
    pixels = inputs["pixels"]
    if pixels.chunks is None:
        results = job.apply(**as_arrays(inputs, job.axes))
        return [xr.Variable(dims, x) for (dims, _), x in zip(job.outputs, results, strict=True)]
    return [x.chunk({dim: pixels.chunksizes[dim] for dim in x.dims}) for x in _by_images(job, inputs)]


def _by_images(job: Job, inputs: Inputs) -> list[xr.Variable]:
    """A graph for each chunk of images, so that asking for one date reads no other."""
    for dim in job.apart:
        edges = [0, *accumulate(inputs["pixels"].chunksizes[dim])]
        if len(edges) > 2:
            parts = [_by_images(job, select(inputs, {dim: slice(*span)})) for span in pairwise(edges)]
            return [xr.Variable.concat(results, dim) for results in zip(*parts, strict=True)]
    return _by_tiles(job, inputs)


def _by_tiles(job: Job, inputs: Inputs) -> list[xr.Variable]:
    import dask
    import dask.array as da

    from sartorch.tasks.labelled.graphs import computed_after, culled

    rasters = {
        k: x.copy(data=culled(x.chunk().data)) for k, x in inputs.items() if isinstance(x, xr.Variable)
    }
    # Hidden in a partial, the inputs are no dependencies, and the sampled chunks need not stay in memory.
    fitted = dask.delayed(partial(_fit, job, inputs | rasters), name="sartorch-fit")()

    grid, sizes = job.axes.grid, inputs["pixels"].sizes
    spans = _spans(job, sizes)
    arguments: list[Any] = [fitted, None, {name: x.dims for name, x in rasters.items()}, None]
    for dim, pairs in zip(grid, spans, strict=True):
        is_core = [np.isin(np.r_[padded], np.r_[core]) for core, padded in pairs]
        arguments += [da.from_array(np.concatenate(is_core), (tuple(map(len, is_core)),)), (dim,)]
    for raster in rasters.values():
        # Idle workers would otherwise read the whole scene into memory during the fit.
        padded = raster.copy(data=computed_after(raster.data, fitted))
        padded = padded.chunk({dim: -1 for dim in padded.dims if dim not in grid})
        for dim, pairs in zip(grid, spans, strict=True):
            if dim in padded.dims:
                padded = xr.Variable.concat([padded[{dim: span}].chunk({dim: -1}) for _, span in pairs], dim)
        arguments += [padded.data, padded.dims]
    solved = da.blockwise(
        _solve_tile,
        grid,
        *arguments,
        name=f"sartorch-solve-{uuid4().hex}",
        concatenate=True,
        align_arrays=False,
        meta=np.empty((0, 0), object),
    )

    cores = {dim: tuple(c.stop - c.start for c, _ in pairs) for dim, pairs in zip(grid, spans, strict=True)}
    results = []
    for index, (dims, dtype) in enumerate(job.outputs):
        others = {dim: sizes[dim] for dim in dims if dim not in grid}
        shape = {"new_axes": others, "adjust_chunks": cores, "meta": np.empty((0,) * len(dims), dtype)}
        results.append(xr.Variable(dims, da.blockwise(getitem, dims, solved, grid, index, None, **shape)))
    return results


def _spans(job: Job, sizes: Any) -> list[list[tuple[slice, slice]]]:
    """Down and across, the tiles' cores and padded spans."""
    shape = sizes[job.axes.y], sizes[job.axes.x]
    pixels = max(TILE_VALUES * prod(shape) // prod(sizes.values()), _LEAST_TILE_PIXELS)
    tiles = plan_tiles(shape, largest_core(shape, pixels, job.halo, job.alignment), job.halo, job.alignment)
    return [
        [(tile.core.slices[0], tile.padded.slices[0]) for tile in tiles if not tile.core.column],
        [(tile.core.slices[1], tile.padded.slices[1]) for tile in tiles if not tile.core.row],
    ]


def _images(job: Job, inputs: Inputs) -> list[dict[str, Any]]:
    places = np.ndindex(*(inputs["pixels"].sizes[dim] for dim in job.apart))
    return [as_arrays(select(inputs, dict(zip(job.apart, at, strict=True))), job.axes) for at in places]


def _turn() -> Any:
    """Where torch uses several cores or a GPU, Dask's threads take turns, which bounds the memory."""
    return _solving if torch.get_num_threads() > 1 or torch.cuda.is_available() else nullcontext()


def _fit(job: Job, inputs: Inputs) -> tuple[Job, Inputs, list[Any]]:
    """What a tile needs besides rasters: the job, the inputs that are numbers, and each image's fit."""
    images = _images(job, sample_of(inputs, job.axes))
    with _turn():
        fits = [job.fit(**image) for image in images]
    return job, {name: x for name, x in inputs.items() if not isinstance(x, xr.Variable)}, fits


def _solve_tile(fitted: Any, dims_of: dict, down: np.ndarray, across: np.ndarray, *blocks: Any) -> list[Any]:
    job, numbers, fits = fitted
    inputs = numbers | {name: xr.Variable(dims_of[name], x) for name, x in zip(dims_of, blocks, strict=True)}
    with _turn():
        solved = [
            job.apply(**image, fitted=fit) for image, fit in zip(_images(job, inputs), fits, strict=True)
        ]
    results = []
    for (dims, dtype), images in zip(job.outputs, zip(*solved, strict=True), strict=True):
        whole = np.stack(images, dtype=dtype).reshape([inputs["pixels"].sizes[dim] for dim in dims])
        results.append(whole.compress(down, dims.index(job.axes.y)).compress(across, dims.index(job.axes.x)))
    return results
