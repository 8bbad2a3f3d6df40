"""Coverage, level and the share of warnings, for every regression in the hard designs.

    python -m experiments.coverage.hard

It resumes from results/, keeps its summary in hard.csv, and prints the tables of the manual.
"""

import argparse
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxsurv as js
from experiments.coverage import designs
from experiments.reproductions.common import ROOT, show

REFITS = 20  # of the jackknife, where there are more than 30 clusters
FEWEST = 50  # data sets without a warning, for their coverage to be given
_COVERAGE = ["data sets", "covers", "warned", "if quiet", "jackknife", "score level"]
COLUMNS = {
    "times": ["model", *_COVERAGE],
    "histories": ["model", *_COVERAGE],
    "terms": ["model", *_COVERAGE[:4], "score level", "Wald level", "Wald warned"],
    "trend": [*_COVERAGE, "median p", "open"],
    "random": ["data sets", "no fit", "covers", "p < 0.05", "Wald rejects"],
}
JOINT = ("recurrent_aft", "huang_wang")


class Cell(NamedTuple):
    table: str
    name: str
    model: str
    replicates: int
    design: str
    settings: dict


def cells():
    def each(table, design, models, named):
        for name, settings in named.items():
            for model, replicates in models.items():
                if not (model in JOINT and "sigma" in settings):  # which take no weights
                    yield Cell(table, name, model, replicates, design, settings)

    single = {"aft": 200, "cox": 200, "additive_hazards": 200, "logrank_test": 400}
    recurrent = {"gap_aft": 200, "cox": 200, "additive_hazards": 200}
    recurrent |= dict.fromkeys(JOINT, 100)
    yield from each("times", "times", single, {
        "300 rows": {"rows": 300},
        "100 equal clusters": {"rows": 300, "clusters": 100},
        "100 unequal clusters": {"rows": 360, "clusters": 100, "spread": 1},
        "20 unequal clusters": {"rows": 360, "clusters": 20, "spread": 1},
        "500 rows, weights of σ = 1": {"rows": 500, "sigma": 1},
        "5,000 rows, weights of σ = 2.5": {"rows": 5000, "sigma": 2.5},
        "2,000 rows, 40 exposed, 4% events": {"rows": 2000, "exposed": 40, "end": 0.08},
    })  # fmt: skip
    yield from each("histories", "histories", recurrent, {
        "300 subjects": {"subjects": 300},
        "120 subjects": {"subjects": 120},
        "30 subjects": {"subjects": 30},
        "120 subjects, one with 30 times the rate": {"subjects": 120, "dominant": 30},
        "120 subjects, 6 exposed": {"subjects": 120, "exposed": 6},
        "300 subjects, weights of σ = 2.5": {"subjects": 300, "sigma": 2.5},
    })  # fmt: skip
    yield from each("terms", "times", {"aft": 200, "cox": 200, "additive_hazards": 200}, {
        f"200 rows, {k} terms": {"rows": 200, "extra": k} for k in (3, 10, 20)
    })  # fmt: skip
    yield from each("terms", "histories", recurrent, {
        "120 subjects, 6 terms": {"subjects": 120, "extra": 6}
    })  # fmt: skip
    yield from each("trend", "gaps", {"gap_trend": 200}, {
        "100 subjects, no trend": {"subjects": 100},
        "100 subjects, a trend of 0.1": {"subjects": 100, "trend": 0.1},
        "30 subjects, no trend": {"subjects": 30},
        "400 very unequal subjects, no trend": {"subjects": 400, "spread": 1.2, "follow_up": 0.5},
        "300 subjects, weights of σ = 2.5": {"subjects": 300, "sigma": 2.5},
    })  # fmt: skip
    yield from each("trend", "gaps", {"gap_trend": 60}, {
        "200 subjects, 10 terms": {"subjects": 200, "follow_up": 2, "extra": 10},
        "100 uncensored subjects, 10 terms": {"subjects": 100, "follow_up": None, "extra": 10},
    })  # fmt: skip
    yield from each("random", "random_effect", {"additive_hazards": 200}, {
        f"mean {mean}, variance {variance}": {"mean": mean, "variance": variance}
        for mean, variance in [(0, 4), (1, 1), (2, 1)]
    })  # fmt: skip


def call(cell, data, truth):
    """The model's function, as one of its options, with the columns that the design needs."""
    options, terms, response = {"id": "id"}, list(truth), "Surv(start, stop, event)"
    if "start" not in data:
        options, response = {"cluster": "id"}, "Surv(time, event)"
    if cell.model in JOINT:
        options["terminal"] = "terminal"
    if "sigma" in cell.settings:
        options["weights"] = "w"
    if cell.model == "gap_trend":
        options["end"] = "end"
    if cell.design == "random_effect":
        options |= {"random": terms.pop(), "frailty_variance": cell.settings["variance"]}
    formula = f"{response} ~ {'a' if cell.model == 'logrank_test' else ' + '.join(terms)}"
    return lambda **more: getattr(js, cell.model)(formula, data, **options, **more)


def watched(function, *arguments, **options):
    """What a call returns, or None for a `DataError`; and whether it warned or raised."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return function(*arguments, **options), bool(caught)
        except js.DataError:
            return None, True


def covers(fit, truth):
    limits, value = fit.conf_int(), np.array(list(truth.values()))
    return (limits.lower <= value) & (value <= limits.upper)


def replicate(cell, number):
    """A row for each term, with what the default fit, its tests and the jackknife made of it."""
    random = np.random.default_rng(number)
    data, truth = getattr(designs, cell.design)(random, cell.model, **cell.settings)
    function = call(cell, data, truth)
    fit, warned = watched(function)
    found = pd.DataFrame({"replicate": number, "term": list(truth), "warned": warned}, list(truth))
    found["fitted"] = fit is not None and getattr(fit, "converged", True)
    if not found["fitted"].all():
        return found
    if cell.model == "logrank_test":
        return found.assign(covers=fit.p >= 0.05, score=fit.p).head(1)
    table = fit.to_frame()
    found = found.assign(covers=covers(fit, truth), p=table.p, wald_z=fit.coef / fit.se)
    found["open"] = np.isinf(table.upper - table.lower)
    if null := [term for term, value in truth.items() if value == 0]:
        wald, found["wald_warned"] = watched(fit.wald_test, null)
        found = found.assign(wald=wald.p, score=watched(fit.score_test, null)[0].p)
    if len(truth) <= 2 and cell.design != "random_effect" and "exposed" not in cell.settings:
        refits = fit.n_subjects if fit.n_subjects <= 30 else REFITS
        again = watched(function, variance="jackknife", n_resamples=refits)[0]
        found["jackknife"] = covers(again, truth)
    return found


def measure(cell, out):
    """All replicates of a cell, of which those in `out` are not run again."""
    path = out / (re.sub(r"\W+", "_", f"{cell.design} {cell.name} {cell.model}") + ".csv")
    found = pd.read_csv(path) if path.exists() else pd.DataFrame({"replicate": []})
    if todo := range(found.replicate.nunique(), cell.replicates):
        pd.concat([found, *(replicate(cell, number) for number in todo)]).to_csv(path, index=False)
    return pd.read_csv(path)


def summarise(cell, found):
    """Shares of the data sets. Coverage and levels are among those that gave a fit."""
    fitted = found[found.fitted]
    once = fitted.drop_duplicates("replicate")

    def by_term(column):
        if column not in fitted:
            return ""
        shares = fitted[column].astype(float).groupby(fitted.term, sort=False).mean()
        return ", ".join(map("{:.3f}".format, shares if len(shares) <= 2 else [shares.mean()]))

    def share(flags, digits=3):
        return f"{np.mean(flags):.{digits}f}"

    quiet = fitted[~fitted.warned]
    figures = {
        "table": cell.table,
        "design": cell.name,
        "model": f"`{cell.model}`",
        "data sets": found.replicate.nunique(),
        "no fit": share(~found.fitted, 2),
        "warned": share(found.warned, 2),
        "covers": by_term("covers"),
        "if quiet": share(quiet.covers) if quiet.replicate.nunique() >= FEWEST else "",
        "jackknife": by_term("jackknife"),
    }
    if "score" in once:
        figures["score level"] = share(once.score < 0.05)
    if "wald" in once:
        figures |= {
            "Wald level": share(once.wald < 0.05),
            "Wald warned": share(once.wald_warned, 2),
        }
    if cell.table == "trend":
        figures["open"] = share(fitted.open, 2)
        figures["median p"] = f"{fitted.p.median():.2f}" if "score" in once else ""
    if cell.table == "random":
        own = found[found.term == "a"]
        figures |= {"p < 0.05": share(own.p < 0.05), "Wald rejects": share(own.wald_z > 1.96)}
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "results" / "hard")
    parser.add_argument("--only", default="", help="a pattern for a cell's table, design and model")
    parser.add_argument("--most", type=int, default=10**6, help="replicates to run for each cell")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    rows = []
    for cell in cells():
        if re.search(options.only, f"{cell.table} {cell.name} {cell.model}"):
            cell = cell._replace(replicates=min(cell.replicates, options.most))
            rows.append(summarise(cell, measure(cell, options.out)))
    summary = pd.DataFrame(rows).fillna("")
    if not options.only:
        summary.to_csv(Path(__file__).with_suffix(".csv"), index=False)
    for name, table in summary.groupby("table", sort=False):
        show(table.reindex(columns=["design", *COLUMNS[name]], fill_value=""))


if __name__ == "__main__":
    main()
