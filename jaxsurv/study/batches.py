"""One function of many inputs: ``vmap`` in batches that fit, over all local devices."""

import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxsurv.numerics.batching import chunk_size

PyTree = Any

MAX_BATCH = 1024
# A CPU is fastest on a batch that fits in its cache, which is about this much less than memory.
_CACHE = 64


class Batched:
    """Call `function` on each of a list of NumPy pytrees, compiling once for each shape.

    `most` bounds the batch on each device, as memory does. Threads may share an instance.
    """

    def __init__(self, function: Callable[[PyTree], PyTree], most: int) -> None:
        self._function, self._most = function, most
        self._programs: dict[Any, tuple[Callable, int]] = {}
        self._locks: dict[Any, threading.Lock] = {}

    def __call__(self, inputs: Sequence[PyTree]) -> list[PyTree]:
        groups = defaultdict(list)
        flat = [jax.tree.flatten(item) for item in inputs]
        for index, (leaves, tree) in enumerate(flat):
            groups[tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves)].append(index)

        outputs: list[PyTree] = [None] * len(inputs)
        # What another thread is compiling is left to the last.
        for shape in sorted(groups, key=lambda shape: self._lock(shape).locked()):
            members, tree = groups[shape], shape[0]
            with self._lock(shape):
                if shape not in self._programs:
                    self._programs[shape] = self._compile(inputs[members[0]])
            program, size = self._programs[shape]
            for first in range(0, len(members), size):
                batch = members[first : first + size]
                filled = [flat[index][0] for index in batch + batch[-1:] * (size - len(batch))]
                stacked = tree.unflatten(map(np.stack, zip(*filled, strict=True)))
                leaves, result = jax.tree.flatten(program(stacked))
                arrays = [np.asarray(leaf) for leaf in leaves]
                for place, index in enumerate(batch):
                    outputs[index] = result.unflatten(array[place, ...] for array in arrays)
        return outputs

    def _lock(self, shape: Any) -> threading.Lock:
        return self._locks.setdefault(shape, threading.Lock())

    def _compile(self, example: PyTree) -> tuple[Callable, int]:
        function = jax.jit(self._function)  # traced once, for its size and for its use
        devices = jax.local_devices()
        spare = _CACHE if devices[0].platform == "cpu" else 1
        room = chunk_size(function, example, most=spare * MAX_BATCH) // spare
        size = max(1, min(room, self._most)) * len(devices)
        mapped = jax.vmap(function)
        if len(devices) > 1:
            mesh, spec = Mesh(np.array(devices), ("replicate",)), PartitionSpec("replicate")
            mapped = jax.shard_map(
                mapped, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
            )
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct((size, *a.shape), a.dtype), example)
        return jax.jit(mapped).lower(shapes).compile(), size
