"""Why Table 3 differs under a shift model of death: two readings of a shifted exit below 0.

This is the "logrank-gehan" estimator in plain NumPy, on case 2 of `jaxsurv.study.designs.hsieh`.
"""

import jax
import numpy as np
import pandas as pd
from scipy.optimize import bisect

from experiments.reproductions.common import read, show
from jaxsurv.study.designs.hsieh import Hsieh

REPLICATES = 500
READINGS = {"censors": -np.inf, "is ignored": np.inf}  # what stands for its log


def estimates(data):
    exit, z, real = data.exit, data.x[:, 0], data.time > 0
    time, subject, change = np.log(data.time[real]), data.subject[real], z[:, None] - z

    def logrank(eta):
        at_risk = exit - eta * z >= (exit - eta * z)[:, None]
        return data.terminal @ ((at_risk * change).sum(axis=1) / at_risk.sum(axis=1))

    shifted = exit + bisect(logrank, -5, 20, xtol=1e-3) * change
    for log_of_negative in READINGS.values():
        logged = np.log(shifted, where=shifted > 0, out=np.full_like(shifted, log_of_negative))
        common = np.minimum(np.log(exit)[:, None], logged)
        terms = (time[:, None] <= common[subject]) * change[subject]
        offset = common.T[subject] - time[:, None]

        def score(beta, terms=terms, offset=offset):
            return terms[offset + beta * change[subject] >= 0].sum()

        yield bisect(score, -2, 4, xtol=1e-3)


def main():
    table = read("hsieh_table3.csv").query(
        "method == 'logrank-gehan' and cell.str.contains('shift')"
    )
    rows = []
    for cell, figures in table.groupby("cell"):
        settings = dict(word.split("=") for word in cell.split())
        design = Hsieh(case=2, z=settings["z"], **{k: float(settings[k]) for k in ("eta", "beta")})
        draw, found = jax.jit(design.simulate_rows, static_argnums=1), []
        for number in range(REPLICATES):
            visits, count = jax.device_get(draw(jax.random.key(number), design.capacity()))
            found.append([*estimates(jax.tree.map(lambda a, n=count: a[:n], visits).histories())])
        figures, found = figures.set_index("statistic"), np.array(found) - design.beta
        pairs = {"jaxsurv": figures.value[["bias", "sd"]]}
        pairs |= {
            f"it {name}": (e.mean(), e.std()) for name, e in zip(READINGS, found.T, strict=True)
        }
        pairs["paper"] = figures.published[["bias", "sd"]]
        cells = {name: "{:.3f} ({:.3f})".format(*pair) for name, pair in pairs.items()}
        rows.append({"cell": cell.partition("shift ")[2]} | cells)
    show(pd.DataFrame(rows))


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
