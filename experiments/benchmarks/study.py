"""`jaxsurv study` on Lyu's Table 1, as a whole command with a new output folder."""

import resource
import statistics
import tempfile

from experiments.benchmarks.harness import study

CELL = "n=200 cp=0.25 rho=0.2"
QUICK = "n=100 cp=0.50 rho=0.2"  # for memory: 100,000 replicates of it take minutes


def busy(*arguments, **options):
    """The seconds of a study, and how many cores it kept busy."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds, _ = study("lyu_table1", CELL, *arguments, **options)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return seconds, (sum(after[:2]) - sum(before[:2])) / seconds


def sandwich():
    cold, warm = [], []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            cold.append(busy("gehan-smooth", 1000, cache))
            warm.append(busy("gehan-smooth", 1000, cache))
    for name, runs in ("cold", cold), ("with a filled cache", warm):
        seconds, cores = map(statistics.median, zip(*runs, strict=True))
        yield (
            f"1,000 replicates of `{CELL}`, {name}",
            f"{seconds:.1f} s, on {cores:.1f} cores",
            "8 s",
        )


def bootstrap():
    seconds, cores = busy("gehan-smooth/bootstrap", 1000)
    found = f"{seconds / 60:.1f} minutes, on {cores:.1f} cores"
    yield "the same with 200 bootstrap fits in each, cold", found, "10 minutes"


def memory():
    few, many = (study("lyu_table1", QUICK, "gehan-smooth", n)[1] for n in (1000, 100_000))
    what = f"peak memory of 1,000 and of 100,000 replicates of `{QUICK}`"
    yield what, f"{few:.2f} and {many:.2f} GB", "flat"


CASES = [sandwich, bootstrap, memory]
