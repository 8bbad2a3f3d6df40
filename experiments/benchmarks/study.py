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
from pathlib import Path

CONFIG = Path(__file__).parents[2] / "configs" / "lyu_table1.toml"
CELL, METHOD = "n=200 cp=0.25 rho=0.2", "gehan-smooth"
STORED_BYTES = (
    4 * 8 + 1 + 2 * 8 + 1
)  # of a replicate: estimates, errors, figures of the data, flags


def measure(replicates: int, cache: str) -> tuple[float, float]:
    """The seconds and the peak resident megabytes of one command, which is one process."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-c", "from jaxsurv.cli.main import main; main()", "study"]
        options = ["--cell", CELL, "--method", METHOD, "--replicates", str(replicates)]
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="of the short runs")
    parser.add_argument("--many", type=int, default=100_000, help="replicates of the long run")
    options = parser.parse_args()
    cold, warm = [], []
    for _ in range(options.repeats):
        with tempfile.TemporaryDirectory() as cache:
            cold.append(measure(1000, cache))
            warm.append(measure(1000, cache))
    with tempfile.TemporaryDirectory() as cache:
        long = [measure(options.many, cache)]

    stored = options.many * STORED_BYTES / 1e6
    print(
        f"`{METHOD}` in Lyu's cell `{CELL}`; medians of {options.repeats} for 1,000 replicates.\n"
    )
    print("| replicates | compilation cache | seconds | peak memory, MB | target |")
    print("|--:|:--|--:|--:|:--|")
    for replicates, cache, runs, target in [
        (1000, "empty", cold, "15 s on 2 cores"),
        (1000, "filled", warm, ""),
        (options.many, "empty", long, f"the memory of 1,000, and {stored:.0f} MB of estimates"),
    ]:
        seconds, megabytes = map(statistics.median, zip(*runs, strict=True))
        print(f"| {replicates:,} | {cache} | {seconds:.1f} | {megabytes:.0f} | {target} |")


if __name__ == "__main__":
    main()
