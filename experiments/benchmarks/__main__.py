"""Run the benchmarks, each case in a process of its own, and print Markdown tables.

It needs Linux or macOS, and a machine with nothing else to do.
"""

import argparse
import ast
import importlib
import subprocess
import sys
from pathlib import Path

from experiments.benchmarks.harness import ROOT, MissingPeer

MACHINE = """
import os, platform, jax
device = jax.devices()[0]
print(f"Device: {device.device_kind} ({device.platform}), {os.cpu_count()} cores, "
      f"{platform.machine()}. Python {platform.python_version()}, JAX {jax.__version__}.")
"""


def cases():
    """Each case as MODULE.CASE. None is imported, as a child's peak memory starts from ours."""
    for path in sorted(Path(__file__).parent.glob("*.py")):
        for statement in ast.parse(path.read_text(encoding="utf-8")).body:
            match statement:
                case ast.Assign(targets=[ast.Name(id="CASES")], value=ast.List(elts=names)):
                    yield from (f"{path.stem}.{name.id}" for name in names)


def run_here(name):
    module, case = name.split(".")
    try:
        for row in getattr(importlib.import_module(f"{__package__}.{module}"), case)():
            print(f"| {' | '.join(row)} |", flush=True)
    except MissingPeer as peer:
        print(f"| {name} | skipped: {peer} is not installed | |")


def main():
    known = list(cases())
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"Cases: {', '.join(known)}")
    parser.add_argument("only", nargs="*", metavar="MODULE[.CASE]")
    parser.add_argument("--here", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        return run_here(options.here)
    if unknown := set(options.only) - {*known, *(name.split(".")[0] for name in known)}:
        parser.error(f"there is no {', '.join(unknown)}; the cases are {', '.join(known)}")
    subprocess.run([sys.executable, "-c", MACHINE], check=True)
    heading, failed = None, []
    for name in known:
        module = name.split(".")[0]
        if options.only and not {name, module} & set(options.only):
            continue
        if module != heading:
            heading = module
            print(f"\n## {module}\n\n| what | measured | target |\n|---|---|---|", flush=True)
        if subprocess.call([sys.executable, "-m", __package__, "--here", name], cwd=ROOT):
            failed.append(name)
    return f"These failed: {', '.join(failed)}" if failed else None


if __name__ == "__main__":
    sys.exit(main())
