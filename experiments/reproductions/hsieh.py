"""Hsieh, Ding and Wang's Tables 1 to 4."""

import numpy as np

from experiments.reproductions.common import main, read, show, show_agreement

FIRST, SECOND, THIRD, FOURTH = (f"hsieh_table{number}" for number in (1, 2, 3, 4))
PAIRS = ["gehan", "logrank-gehan"]

# Configs, methods and replicates. None is the config's own number.
STAGES = [
    ([THIRD, FIRST], PAIRS, None),
    ([FIRST], ["logrank", "huang-wang"], None),
    ([SECOND], [*PAIRS, "logrank", "huang-wang"], None),
    ([FOURTH], ["selection"], 200),
    ([THIRD], ["logrank-gehan/perturbation"], 20),
]


def report():
    tables = read("hsieh_table[123].csv")
    show_agreement(tables, 500, np.full(len(tables), 0.00005))
    selection = read("hsieh_table4.csv")
    show_agreement(selection, 400, 0.0005, shares=selection.statistic.unique())
    show(selection.pivot_table(index="statistic", columns="cell", values="value").reset_index())


if __name__ == "__main__":
    main(STAGES, report)
