"""Run a paper's studies, keep their summaries beside this file, and compare them with the paper."""

import argparse
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

from jaxsurv import study

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
KEYS = ["table", "cell", "method"]


def main(stages, report):
    """Run `stages` of (configs, methods, replicates), where None is the config's own number.

    Then call `report`. A run resumes where it stopped.
    """
    parser = argparse.ArgumentParser()
    parser.add_argument("--out", type=Path, default=ROOT / "results")
    parser.add_argument("--full", action="store_true", help="run all at the paper's size")
    parser.add_argument("--report", action="store_true", help="only compare the kept summaries")
    options = parser.parse_args()
    parts = {}
    for names, methods, replicates in () if options.report else stages:
        for name in names:
            print(name, *methods, flush=True)
            results = study.run(
                ROOT / "configs" / f"{name}.toml",
                options.out / name,
                methods=methods,
                replicates=None if options.full else replicates,
            )
            parts.setdefault(name, []).append(results.summary())
            # Every stage describes the data, and the first does so at full size.
            figure = ["cell", "method", "parameter", "statistic"]
            summary = pd.concat(parts[name]).drop_duplicates(figure)
            summary = summary.sort_values("cell", kind="stable")
            summary.to_csv(HERE / f"{name}.csv", index=False, float_format="%.5g")
    report()


def read(pattern):
    """The summaries of some tables, with each figure's number of successful `fits`."""
    frames = []
    for path in sorted(HERE.glob(pattern)):
        config = tomllib.loads((ROOT / "configs" / f"{path.stem}.toml").read_text())
        frame = pd.read_csv(path).assign(table=re.sub(r"^\D+", "", path.stem))
        counts = frame.pivot_table(index=KEYS, columns="statistic", values="value")
        frame = frame.join(counts[["replicates", "failed"]], on=KEYS)
        fits = (frame.replicates - frame.failed).fillna(config["replicates"])
        frames.append(frame.assign(fits=fits))
    return pd.concat(frames, ignore_index=True)


def distance(frame, replicates, rounding, shares=("cp",)):
    """Ours less the published, beyond its `rounding`, in combined Monte Carlo errors.

    The paper's error is taken to be ours, at the paper's number of `replicates`. For `shares`, both
    come from the pooled share, as a few replicates that all cover would have an error of 0.
    """
    fits = frame.fits
    pooled = (frame.value * fits + frame.published * replicates) / (fits + replicates)
    variance = (frame.mc_se**2 * fits).mask(frame.statistic.isin(shares), pooled * (1 - pooled))
    error = np.sqrt(variance * (1 / fits + 1 / replicates))
    difference = frame.value - frame.published
    beyond = (difference.abs() - rounding).clip(lower=0)
    return (np.sign(difference) * beyond / error).mask(beyond == 0, 0.0)


def show_agreement(everything, replicates, rounding, shares=("cp",)):
    """Print how many figures lie within 3 errors, by method, and the misses; return all."""
    frame = everything.assign(z=distance(everything, replicates, rounding, shares))
    frame = frame.dropna(subset="published").assign(within=lambda f: f.z.abs() <= 3)
    print(f"{frame.within.sum()} of {len(frame)} figures ({frame.within.mean():.1%})\n")
    by_method = frame.groupby("method", sort=False)
    failed = everything.query("statistic == 'failed'").groupby("method").value.sum()
    table = {
        "replicates per cell": by_method.fits.max().astype(int),
        "figures": by_method.size(),
        "within 3 errors": by_method.within.sum(),
        "failed fits": failed.reindex(by_method.size().index, fill_value=0).astype(int),
    }
    show(pd.DataFrame(table).reset_index())
    columns = [*KEYS, "parameter", "statistic", "value", "published", "z"]
    show(frame.loc[~frame.within, columns].round({"value": 3, "z": 1}))
    return frame


def show(frame):
    """Print a Markdown table."""
    rows = [list(frame), ["---"] * frame.shape[1], *frame.fillna("").itertuples(index=False)]
    print("\n".join(f"| {' | '.join(map(str, row))} |" for row in rows), end="\n\n")
