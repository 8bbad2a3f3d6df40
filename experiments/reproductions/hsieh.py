"""Hsieh, Ding and Wang's Tables 1 to 4."""

import pandas as pd

from experiments.reproductions.common import KEYS, main, read, show, show_agreement

FIRST, SECOND, THIRD, FOURTH = (f"hsieh_table{number}" for number in (1, 2, 3, 4))
PAIRS = ["gehan", "logrank-gehan"]

# Configs, methods and replicates. None is the config's own number.
STAGES = [
    ([THIRD, FIRST], PAIRS, None),
    ([FIRST], ["logrank", "huang-wang"], None),
    ([SECOND], [*PAIRS, "logrank", "huang-wang"], None),
    ([FOURTH], ["selection"], 200),
]


def report():
    tables = read("hsieh_table[123].csv")
    frame = show_agreement(tables, 500, 0.00005)
    counts = frame.groupby(["table", "statistic"]).within.agg(lambda w: f"{w.sum()} of {len(w)}")
    show(counts.unstack().reset_index())

    beta = tables.query("parameter == 'beta'")
    ours, paper = (beta.pivot_table(column, KEYS, "statistic") for column in ("value", "published"))
    ratios = pd.DataFrame({"ours": ours.ase / ours.sd, "paper": paper.ase / paper.sd})
    show(ratios.groupby(["table", "method"]).mean().dropna().round(2).reset_index())
    show(ours.cp.groupby(["table", "method"]).agg(["min", "mean", "max"]).round(3).reset_index())

    selection = read("hsieh_table4.csv")
    show_agreement(selection, 400, 0.0005, shares=selection.statistic.unique())
    show(selection.pivot_table(index="statistic", columns="cell", values="value").reset_index())


if __name__ == "__main__":
    main(STAGES, report)
