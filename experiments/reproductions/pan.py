"""Pan, Liu and Wu's simulations (Tables 1 to 3) and their retinopathy study (Table 4)."""

import pandas as pd

import jaxsurv as js
from experiments.reproductions.common import HERE, main, read, show, show_agreement

STAGES = [(["pan_table1", "pan_table2", "pan_table3"], ["additive"], None)]

# Table 4 as printed: the estimate and the standard error of each term.
TERMS = ["treated", "adult", "high_risk"]
TABLE4 = {
    ("frailty=gamma variance=0.5", "additive"): (-0.1041, 0.0197, 0.0098, 0.0237, 0.2983, 0.0443),
    ("frailty=gamma variance=1", "additive"): (-0.1038, 0.0197, 0.0100, 0.0237, 0.3668, 0.0529),
    ("frailty=gamma variance=2", "additive"): (-0.1034, 0.0197, 0.0100, 0.0237, 0.4499, 0.0648),
    ("frailty=inverse-gaussian variance=0.5", "additive"):
        (-0.1056, 0.0202, 0.0088, 0.0239, 0.1007, 0.0240),
    ("frailty=inverse-gaussian variance=1", "additive"):
        (-0.1056, 0.0202, 0.0088, 0.0239, 0.1027, 0.0248),
    ("frailty=inverse-gaussian variance=2", "additive"):
        (-0.1056, 0.0200, 0.0089, 0.0240, 0.1072, 0.0267),
    ("frailty=gamma", "cox"): (-0.805, 0.169, 0.0697, 0.162, 0.7416, 0.167),
}  # fmt: skip


def fit_row(cell, method, eyes):
    if method == "cox":  # the printed row has no frailty, whatever its label says
        return js.cox("Surv(years, event) ~ treated + adult + high_risk", eyes)
    settings = dict(word.split("=") for word in cell.split())
    family, variance = settings["frailty"], float(settings["variance"])
    held = {"frailty_variance": variance} if family == "gamma" else {"frailty_shape": 1 / variance}
    formula = "Surv(years, event) ~ treated + adult"
    return js.additive_hazards(
        formula, eyes, cluster="id", random="high_risk", frailty=family, **held
    )


def retinopathy():
    """Table 4, with a row for each figure."""
    eyes = js.datasets.load("retinopathy")
    eyes = eyes.assign(years=eyes.time / 12, treated=eyes.trt, high_risk=1 * (eyes.risk >= 10))
    rows = []
    for (cell, method), printed in TABLE4.items():
        fit = fit_row(cell, method, eyes)
        for term, estimate, se in zip(TERMS, printed[::2], printed[1::2], strict=True):
            rows.append((cell, method, term, "estimate", fit.coef[term], estimate))
            rows.append((cell, method, term, "se", fit.se[term], se))
    columns = ["cell", "method", "parameter", "statistic", "value", "published"]
    return pd.DataFrame(rows, columns=columns)


def report():
    frame = show_agreement(read("pan_table[123].csv"), 1000, 0.0005)
    coverage = frame.query("statistic == 'cp'").groupby(["table", "parameter"]).value
    show(coverage.agg(["min", "mean", "max"]).round(3).reset_index())

    table = retinopathy()
    table.to_csv(HERE / "pan_table4.csv", index=False, float_format="%.5g")
    both = table.value.map("{:.4f}".format) + table.published.map(" ({:g})".format)
    wide = table.assign(both=both).pivot(
        index=["cell", "method"], columns=["parameter", "statistic"], values="both"
    )
    show(wide.set_axis(list(map(" ".join, wide.columns)), axis=1).reset_index())
    largest = (table.value - table.published).abs().groupby(table.statistic).max()
    print("Largest differences:", largest.round(4).to_dict())


if __name__ == "__main__":
    main(STAGES, report)
