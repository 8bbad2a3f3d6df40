"""Run the coverage studies into results/, keep their summaries here, and print their tables.

It resumes where it stopped.
"""

import argparse
from pathlib import Path

from jaxsurv import study

HERE = Path(__file__).parent


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=HERE.parents[1] / "results")
    out = parser.parse_args().out
    for name in "gaps", "clustered":
        summary = study.run(HERE / f"{name}.toml", out / name).summary().drop(columns="published")
        summary.to_csv(HERE / f"{name}.csv", index=False, float_format="%.5g")
        coverage = summary[summary.statistic == "cp"].groupby(["cell", "method"], sort=False).value
        print(coverage.agg(lambda pair: ", ".join(map("{:.3f}".format, pair))).to_string())


if __name__ == "__main__":
    main()
