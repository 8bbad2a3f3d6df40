"""Compare the summaries beside this file with the papers, and print the tables of README.md."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
PAPER_REPLICATES = 1000
KEYS = ["table", "cell", "method"]


def read(pattern: str) -> pd.DataFrame:
    """The summaries of some tables, with each figure's number of successful fits."""
    paths = sorted(HERE.glob(pattern))
    frame = pd.concat(pd.read_csv(path).assign(table=int(path.stem[-1])) for path in paths)
    counts = frame.pivot_table(index=KEYS, columns="statistic", values="value")
    frame = frame.join(counts[["replicates", "failed"]], on=KEYS)
    config = tomllib.loads((HERE.parents[1] / "configs" / f"{paths[0].stem}.toml").read_text())
    return frame.assign(fits=(frame.replicates - frame.failed).fillna(config["replicates"]))


def distance(frame: pd.DataFrame) -> pd.Series:
    """Ours less the published, beyond its rounding, in combined Monte Carlo errors.

    The paper's error is taken to be ours, at the paper's number of replicates. For a coverage, both
    come from the pooled share, as a few replicates that all cover would have an error of 0.
    """
    fits, total = frame.fits, frame.fits + PAPER_REPLICATES
    pooled = (frame.value * fits + frame.published * PAPER_REPLICATES) / total
    variance = (frame.mc_se**2 * fits).mask(frame.statistic == "cp", pooled * (1 - pooled))
    error = np.sqrt(variance * (1 / fits + 1 / PAPER_REPLICATES))
    rounding = np.where(frame.statistic == "mean_gaps", 0.005, 0.0005)
    difference = frame.value - frame.published
    return np.sign(difference) * (difference.abs() - rounding).clip(lower=0) / error


def show(frame: pd.DataFrame) -> None:
    rows = [list(frame), ["---"] * frame.shape[1], *frame.fillna("").itertuples(index=False)]
    print("\n".join(f"| {' | '.join(map(str, row))} |" for row in rows), end="\n\n")


def lyu() -> None:
    everything = read("lyu_table*.csv")
    frame = everything.dropna(subset="published")
    frame = frame.assign(z=distance(frame), within=lambda f: f.z.abs() <= 3)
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
    ase = frame.query("statistic == 'ase'").assign(ratio=lambda f: f.value / f.published)
    ratios = ase.pivot_table(index="method", columns=ase.cell.str[:13], values="ratio")
    show(ratios.round(3).reset_index())


def johnson_strawderman() -> None:
    frame = read("johnson*.csv").query(
        "parameter == 'beta2' or (table == 1 and parameter == 'beta1')"
    )
    wide = frame.pivot_table(index=[*KEYS, "parameter"], columns="statistic", values="value")
    wide = wide.assign(ratio=wide.ase / wide.sd)[["relative_bias", "ratio", "cp"]]
    groups = wide.groupby(["table", "method"])
    ranges = groups.agg(lambda values: f"{values.min():.3f} to {values.max():.3f}")
    ranges.columns = ["relative bias", "mean SE / SD", "coverage"]
    ranges.insert(
        0, "replicates per cell", frame.groupby(["table", "method"]).fits.max().astype(int)
    )
    show(ranges.reset_index().rename(columns={"table": "study"}))


if __name__ == "__main__":
    lyu()
    johnson_strawderman()
