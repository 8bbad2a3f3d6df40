"""Run the papers' studies into results/, and keep their summaries beside this file.

It resumes where it stopped. `--full` runs every method at the papers' size.
"""

import argparse
from pathlib import Path

import pandas as pd

from jaxsurv import study

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
LYU = ["lyu_table1", "lyu_table2", "lyu_table3"]
JOHNSON = ["johnson_strawderman_study1", "johnson_strawderman_study2"]

# Configs, methods and replicates, the cheapest first. None is the config's own number.
STAGES = [
    (JOHNSON, ["adaptive", "adaptive/martingale", "identity", "identity/martingale"], None),
    (LYU, ["gehan-smooth", "gehan-smooth/score-bootstrap", "first-gap", "naive-clustered"], None),
    (LYU, ["gehan-exact", "logrank"], None),
    (JOHNSON, ["identity/multiplier"], 100),
    (LYU, ["gehan-smooth/bootstrap", "gehan-exact/bootstrap"], 50),
    (LYU, ["logrank/bootstrap", "logrank/perturbation"], 10),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "results")
    parser.add_argument("--full", action="store_true")
    options = parser.parse_args()
    parts: dict[str, list[pd.DataFrame]] = {name: [] for name in LYU + JOHNSON}
    for names, methods, replicates in STAGES:
        for name in names:
            print(name, *methods, flush=True)
            results = study.run(
                ROOT / "configs" / f"{name}.toml",
                options.out / name,
                methods=methods,
                replicates=None if options.full else replicates,
            )
            parts[name].append(results.summary())
    for name, summaries in parts.items():
        # Every stage describes the data, and the first does so at full size.
        summary = pd.concat(summaries).drop_duplicates(["cell", "method", "parameter", "statistic"])
        summary = summary.sort_values("cell", kind="stable")
        summary.to_csv(HERE / f"{name}.csv", index=False, float_format="%.5g")


if __name__ == "__main__":
    main()
