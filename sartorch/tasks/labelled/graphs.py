"""Two changes to the graph of a Dask array that keep its values."""

from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.task_spec import Alias, GraphNode, Task, TaskRef


def culled(array: da.Array) -> Any:
    """With only the tasks that it needs, so that a slice of a cube does not carry the cube's graph."""
    graph = dict(dask.optimize(array)[0].dask)
    needed = {(array.name, *index) for index in np.ndindex(array.numblocks)}
    needed.update(*(node.dependencies for node in graph.values() if isinstance(node, GraphNode)))
    # Optimising drops a cluster's futures, and with them its promise to keep their data.
    futures = {key: array.dask[key] for key in needed - graph.keys()}
    return da.Array(graph | futures, array.name, array.chunks, meta=array)


def computed_after(array: da.Array, first: Delayed) -> Any:
    """A copy of a :func:`culled` array whose tasks all wait for ``first``.

    Dask's own ``bind`` loses the dependencies of sliced arrays.
    """
    name, graph = f"sartorch-read-{uuid4().hex}", dict(array.dask)
    # What is left out is in memory already: plain data, and a cluster's futures.
    steps = [key for key, node in graph.items() if isinstance(node, Task | Alias)]
    renamed = {key: (f"step-{name}", index) for index, key in enumerate(steps)}
    for old, key in renamed.items():
        node = graph.pop(old)
        graph[key] = node.substitute(renamed, key=key)
        if renamed.keys().isdisjoint(node.dependencies):
            graph[key] = Task(key, _second, TaskRef(first.key), graph[key])
    for index in np.ndindex(array.numblocks):
        chunk = array.name, *index
        graph[name, *index] = Alias((name, *index), renamed.get(chunk, chunk))
    return da.Array(graph | dict(first.dask), name, array.chunks, meta=array)


def _second(_: Any, value: Any) -> Any:
    return value
