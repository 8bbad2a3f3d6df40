"""The limits and the checks of `recurrent_aft` under each terminal model, as Markdown tables."""

import argparse
from pathlib import Path

import pandas as pd

from experiments.reproductions.common import ROOT, show
from jaxsurv import study

DESIGN = {"name": "hsieh", "eta": 1, "beta": 0.5, "a": 5}
Z = ["bernoulli", "uniform"]


def coverage(out):
    for name, cases in ("aft", [1, 2, 3]), ("shift", [4]):
        grid = [{"case": cases, "terminal": ["ph", "po"], "z": Z}]
        grid += [{"case": 2, "terminal": "aft", "z": Z}] if name == "aft" else []
        methods = {"default": {"estimator": "recurrent-aft", "event_model": name}}
        config = {"seed": 5, "replicates": 500, "design": DESIGN, "grid": grid, "methods": methods}
        yield study.run(config, out / f"recurrent_coverage_{name}").summary()


def level(out):
    for case, model in (2, "po"), (3, "ph"):
        options = {"event_models": ["aft"], "terminal_models": [model], "n_resamples": 200}
        methods = {"default": {"estimator": "recurrent-selection", **options}}
        grid = {"case": case, "z": "uniform"}
        config = {"seed": 6, "replicates": 200, "design": DESIGN, "grid": grid, "methods": methods}
        yield study.run(config, out / f"recurrent_level_{model}").summary()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "results")
    out = parser.parse_args().out
    for part, wanted in (coverage, "^(?:bias|sd|ase|cp|failed)$"), (level, "rejects|failed"):
        found = pd.concat(part(out)).query("method == 'default'")
        found = found[found.statistic.str.contains(wanted)]
        table = found.pivot_table(index="cell", columns="statistic", values="value", sort=False)
        show(table.round(3).reset_index())


if __name__ == "__main__":
    main()
