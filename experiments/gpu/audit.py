"""Compile the programs for an H100, with no GPU present, and count what they would cost there.

`make gpu-audit` sets up what this needs, and runs it. It fails if a program is over its limits.
"""

import argparse
import re
import sys
from functools import cache, partial
from typing import NamedTuple

import jax
from jax.experimental import topologies

from experiments.gpu import programs
from jaxsurv.numerics.tuning import for_gpu, tuned_for
from jaxsurv.study.designs.hsieh import Hsieh
from jaxsurv.study.designs.lyu import Lyu
from jaxsurv.study.estimators import RankAFT
from jaxsurv.study.replicates import draw, fit_replicate, select, stack_of

MEMORY = 84_929_347_584
H100 = f"""
gpu_device_info {{
  cuda_compute_capability {{ major: 9 }}
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  device_memory_size: {MEMORY} memory_bandwidth: 3352320000000 l2_cache_size: 52428800
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}}
platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version {{ major: 13 }} dnn_version_info {{ major: 9 minor: 12 }}
"""
TUNING = for_gpu(MEMORY * 3 // 4)  # the share that JAX takes by default
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}


class Cost(NamedTuple):
    launches: float
    waits: float
    gigabytes: float


LIMITS = {
    "Gehan, 512": Cost(300, 5, 8),
    "Gehan, 32,768": Cost(700, 5, 8),
    **{f"recurrent, {name}, 5,000": Cost(5000, 30, 8) for name in ("aft", "shift", "ph", "po")},
    "`estimate` on a `pair_sum`, 100,000": Cost(30_000, 10, 8),
}


def count(text):
    """The launches and waits of a compiled program, from its text.

    A launch is an instruction outside any fusion that does any work. A loop of known length counts
    its body that many times, and any other loop once. A conditional counts its longer branch. A
    wait is a conditional or a turn of a loop of unknown length, whose predicate the host must read.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def called(role, line):
        lists = re.findall(role + r"=(\{.*?\}|\S+)", line)
        return [of(name) for name in re.findall(r"%[\w.-]+", " ".join(lists))]

    @cache
    def of(name):
        launches = waits = 0
        for line in bodies[name].splitlines():
            operation = re.search(r" = .*?[\])}] ([a-z][\w-]*)\(", line)[1]
            if operation == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                turns, (body,) = int(known[1]) if known else 1, called("body", line)
                launches += turns * body[0]
                waits += turns * body[1] + (not known)
            elif operation == "conditional":
                longer = max(called("_computations?", line))
                launches, waits = launches + longer[0], waits + longer[1] + 1
            elif operation == "call":
                (body,) = called("to_apply", line)
                launches, waits = launches + body[0], waits + body[1]
            else:
                launches += operation not in FREE
        return launches, waits

    return of(re.search(r"^ENTRY (%[\w.-]+)", text, re.M)[1])


@cache
def h100():
    jax.devices()  # which registers the plugin
    card = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=H100)
    return jax.NamedSharding(jax.sharding.Mesh(card.devices, "card"), jax.P())


def compiled(function, data):
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=h100()), data)
    return jax.jit(function).lower(shapes).compile()


def cost(function, data):
    program = compiled(function, data)
    return Cost(*count(program.as_text()), program.memory_analysis().temp_size_in_bytes / 1e9)


def study_steps():
    """The steps of a study of Lyu's design, at about the sizes that an H100 would use."""
    lyu, hsieh = Lyu(n=200, cp=0.25, rho=0.2), Hsieh(case=1, z="uniform", eta=1.0, beta=1.0)
    options = {"rows": "gaps", "smoothing": "identity"}
    plain, resampled = RankAFT(**options), RankAFT(**options, variance="bootstrap")
    chunk = plain.chunk_size() * TUNING.chunk_factor
    keys = stack_of(0, "", range(chunk))

    def simulate(design):
        return jax.vmap(partial(draw, design, capacity=design.capacity()))

    for design in hsieh, lyu:
        yield f"draw {chunk:,} data sets of {type(design).__name__}", simulate(design), keys
    drawn = jax.eval_shape(simulate(lyu), keys)
    yield "select their rows", lambda drawn: select(plain, *drawn), drawn
    for estimator, size, words in (plain, 1400, "the sandwich"), (resampled, 32, "200 resamples"):
        sample = programs.clustered(640)
        batch = jax.tree.map(lambda a, n=size: jax.ShapeDtypeStruct((n, *a.shape), a.dtype), sample)
        function = jax.vmap(partial(fit_replicate, estimator))
        yield f"fit {size:,} of 640 rows, with {words}", function, (batch, keys.at(slice(size)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="only rows whose name has this text")
    only, over = parser.parse_args().only, []

    def cell(found):
        return f"{found.launches:,} / {found.waits:,} / {found.gigabytes:.1f}"

    print(f"Launches / waits / working memory in GB, with JAX {jax.__version__}.\n")
    print("| family, rows or subjects | fit | with 200 resamples | gradient |\n|---|---|---|---|")
    rows = [("Gehan", 512), *((name, family.large) for name, family in programs.FAMILIES.items())]
    for name, size in rows:
        family, label = programs.FAMILIES[name], f"{name}, {size:,}"
        if only in label:
            data = family.simulate(size)
            costs = [cost(kind(family), data) for kind in programs.kinds_of(family)]
            print(f"| {label} | {' | '.join([*map(cell, costs), ''][:3])} |", flush=True)
            if any(a > b for a, b in zip(costs[0], LIMITS.get(label, costs[0]), strict=True)):
                over.append(label)
    print("\n| step of a study | |\n|---|---|")
    for label, function, data in study_steps():
        if only in f"study: {label}":
            print(f"| {label} | {cell(cost(function, data))} |", flush=True)
    return f"Over their limits: {'; '.join(over)}" if over else None


if __name__ == "__main__":
    with jax.enable_x64(True), jax.threefry_partitionable(True), tuned_for(TUNING):
        sys.exit(main())
