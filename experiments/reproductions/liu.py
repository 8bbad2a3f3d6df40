"""Liu, Huang, Chan and Chen's Tables 1 to 10, and the coverage and level of the default fit."""

import numpy as np

from experiments.reproductions.common import distance, main, read, show

TABLES = [f"liu_table{number}" for number in range(1, 11)]
STAGES = [(TABLES, ["weak", "strong"], None), (TABLES, ["weak/default", "strong/default"], 1000)]
WAYS = {False: "right", True: "as published"}


def agreement(frame):
    """How many published figures are met within 3 Monte Carlo errors, and which are not."""
    counts = frame.statistic.str.startswith("mean_")
    frame = frame.assign(z=distance(frame, 500, np.where(counts, 0.005, 0.0005)))
    frame = frame.dropna(subset="published").assign(within=lambda f: f.z.abs() <= 3)

    def score(within):
        return f"{within.sum()} of {len(within)}"

    for by in ("table", "statistic"):
        scores = frame.pivot_table("within", by, ["way", "method"], score, sort=False)
        scores.columns = scores.columns.map(", ".join)
        show(scores.reset_index())
    print(frame.groupby("way").within.agg(score).to_string(), end="\n\n")
    missed = frame.query("way == 'as published' and not within")
    columns = ["table", "cell", "method", "statistic", "value", "published", "z"]
    show(missed[columns].round({"value": 3, "z": 1}))


def defaults(frame):
    """By table, the coverage of the default fit, and the level of the test under no trend."""
    frame = frame[(frame.way == "right") & frame.method.str.endswith("/default")]
    wide = frame.pivot_table("value", ["table", "cell", "method"], "statistic")
    null = ~wide.index.isin([2, 4, 6], level="table")
    figures = {"bias": wide.bias, "coverage": wide.t_cp, "level": wide.rejected.where(null)}
    sd = wide.sd.unstack()
    figures["SD, weak / strong"] = sd["weak/default"] / sd["strong/default"]

    def extent(values):
        return "" if values.isna().all() else f"{values.min():.3f} to {values.max():.3f}"

    table = wide.failed.groupby("table").sum().astype(int).to_frame("failed fits")
    ranges = {name: values.groupby("table").agg(extent) for name, values in figures.items()}
    show(table.assign(**ranges).reset_index())
    show(wide.loc[~wide.t_cp.between(0.93, 0.98), ["t_cp"]].reset_index())


def report():
    frame = read("liu_table*.csv").astype({"table": int}).sort_values("table", kind="stable")
    frame["way"] = frame.cell.str.contains("as_published").map(WAYS)
    agreement(frame)
    defaults(frame)


if __name__ == "__main__":
    main(STAGES, report)
