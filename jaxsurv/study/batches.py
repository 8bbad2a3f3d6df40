"""One function of many inputs: ``vmap`` in batches that fit, over all local devices."""

import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxsurv.numerics.batching import chunk_size
from jaxsurv.study.identity import is_built_in
from jaxsurv.study.parts import Part, PyTree

MAX_BATCH = 1024
_CREATION = threading.Lock()  # or two threads would each compile the first program


class Batcher(NamedTuple):
    """The batching of one run, which shares compiled programs among its tasks."""

    run: str  # a name that no other run has
    batch_size: int | None  # the most on one device; by default 1 on a CPU, else a share of a chunk
    chunk_size: int = 100

    def map(self, function: Callable, part: Part, inputs: Sequence[PyTree], *static: Any) -> list:
        """Compute ``function(part, item, *static)`` for each item of `inputs`."""
        # On a CPU a batch takes longer to compile, and then to run, than its members one by one.
        share = -(-self.chunk_size // jax.local_device_count())
        most = self.batch_size or (1 if jax.default_backend() == "cpu" else min(share, MAX_BATCH))
        # What a user's class calls may be edited between two runs, as in a notebook.
        run = None if is_built_in(type(part)) else self.run
        with _CREATION:
            batched = _shared(function, part, static, most, run)
        return batched(inputs)


@lru_cache(maxsize=256)
def _shared(
    function: Callable, part: Part, static: tuple, most: int, run: str | None
) -> "_Batched":
    return _Batched(lambda item: function(part, item, *static), most)


class _Batched:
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
                stacked = jax.tree.unflatten(tree, map(np.stack, zip(*filled, strict=True)))
                leaves, result = jax.tree.flatten(program(stacked))
                arrays = [np.asarray(leaf) for leaf in leaves]
                for place, index in enumerate(batch):
                    outputs[index] = jax.tree.unflatten(result, [a[place, ...] for a in arrays])
        return outputs

    def _lock(self, shape: Any) -> threading.Lock:
        return self._locks.setdefault(shape, threading.Lock())

    def _compile(self, example: PyTree) -> tuple[Callable, int]:
        function = jax.jit(self._function)  # traced once, for its size and for its use
        devices = jax.local_devices()

        def copied(item: PyTree) -> PyTree:  # so that the inputs count among the program's arrays
            return function(jax.tree.map(jnp.copy, item))

        size = chunk_size(copied, example, most=self._most) * len(devices)
        # XLA's CPU products are over twice as slow with a batch axis of length 1 as with none.
        mapped = jax.vmap(function) if size > len(devices) else partial(jax.lax.map, function)
        if len(devices) > 1:
            mesh, spec = Mesh(np.array(devices), ("replicate",)), PartitionSpec("replicate")
            mapped = jax.shard_map(
                mapped, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
            )
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct((size, *a.shape), a.dtype), example)
        return jax.jit(mapped).lower(shapes).compile(), size
