"""Time `jaxsurv study` as a whole command, and measure its memory. Prints a Markdown table.

Each run has a new output folder. It needs Linux or macOS, and a machine with nothing else to do.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

CONFIG = Path(__file__).parents[2] / "configs" / "lyu_table1.toml"
METHOD = "gehan-smooth"
TIMED = "n=200 cp=0.25 rho=0.2"
QUICK = "n=100 cp=0.50 rho=0.2"  # for memory: 100,000 replicates of it take minutes


def measure(cell: str, replicates: int, cache: str) -> tuple[float, float]:
    """The seconds and the peak resident megabytes of one command, which is one process."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "jaxsurv", "study"]
        options = [
            "--no-progress",
            "--cell",
            cell,
            "--method",
            METHOD,
            "--replicates",
            str(replicates),
        ]
        environment = {
            "JAX_COMPILATION_CACHE_DIR": cache,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        start = time.perf_counter()
        process = subprocess.Popen(
            [*command, CONFIG, "--out", out, *options],
            stdout=subprocess.DEVNULL,
            env=os.environ | environment,
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"the study exited with {process.returncode}")
    return seconds, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def speed() -> Iterator[tuple]:
    cold, warm = [], []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            cold.append(measure(TIMED, 1000, cache))
            warm.append(measure(TIMED, 1000, cache))
    for name, runs in ("empty", cold), ("filled", warm):
        yield TIMED, 1000, name, *map(statistics.median, zip(*runs, strict=True))


def memory() -> Iterator[tuple]:
    for replicates in 1000, 100_000:
        with tempfile.TemporaryDirectory() as cache:
            yield QUICK, replicates, "empty", *measure(QUICK, replicates, cache)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["speed", "memory"])
    only = parser.parse_args().only
    print(
        "| cell | replicates | compilation cache | seconds | peak memory, MB |\n" + "|---" * 5 + "|"
    )
    for part in speed, memory:
        for row in part() if only in (None, part.__name__) else ():
            print("| `{}` | {:,} | {} | {:.1f} | {:.0f} |".format(*row), flush=True)


if __name__ == "__main__":
    main()
