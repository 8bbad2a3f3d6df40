"""What each model takes on the command line.

It is written out because --help may not import the models, and so JAX. A test holds it to their
signatures. A flag that is not given is not passed on, so the defaults stand in the models alone.
"""

from typing import Any, NamedTuple


class Flag(NamedTuple):
    """An option of a model."""

    help: str
    type: Any = str
    metavar: str = "NAME"
    required: bool = False


class Model(NamedTuple):
    """A subcommand: what it is, and its flags by the function's keywords."""

    help: str
    flags: dict[str, Flag]


COLUMN = "COLUMN"


def _column(text: str, *, required: bool = False) -> Flag:
    return Flag(text, metavar=COLUMN, required=required)


def _number(text: str, kind: Any = float) -> Flag:
    return Flag(text, kind, "NUMBER")


def _choice(default: str, *others: str) -> Flag:
    *names, last = [f"{default} (default)", *others]
    return Flag(f"{', '.join(names)} or {last}.")


def _variance(flag: Flag) -> dict[str, Flag]:
    return {
        "variance": flag,
        "n_resamples": _number("For a variance that resamples.", int),
        "seed": _number("The seed of the resamples.", int),
    }


_ID = {"id": _column("The subjects.", required=True)}
_OPTIONAL_ID = {"id": _column("The subjects, for (start, stop] rows.")}
_CLUSTER = {"cluster": _column("Groups dependent rows.")}
_STRATA = {"strata": _column("Groups with a baseline of their own.")}
_WEIGHTS = {"weights": _column("Sampling weights.")}
_TERMINAL = _column("1 on a subject's last row, if that ends in the terminal event.", required=True)
_LEVEL = {"level": _number("Of the confidence limits.")}
_LIMITS = {**_LEVEL, "limits": _choice("log", "log-log")}
_TIMES = _CLUSTER | _WEIGHTS | _OPTIONAL_ID
_RESAMPLING = "bootstrap", "multiplier", "perturbation", "score-bootstrap"
_RANK = {
    **_WEIGHTS,
    "method": _choice("smooth", "exact", "least-squares"),
    "rank_weight": _choice("gehan", "logrank", "prentice-wilcoxon", "g-rho"),
    "rho": _number("The power in g-rho."),
    "smoothing": _choice("adaptive", "identity", "heller"),
    "working_correlation": _choice("independence", "exchangeable"),
    **_variance(Flag(f"sandwich, martingale, {', '.join(_RESAMPLING)}. By default, by method.")),
    "algorithm": _choice("auto", "pairs", "sorted"),
    "solver": _choice("newton", "lbfgs", "adam"),
    "dtype": _choice("float64", "float32"),
}

MODELS = {
    "aft": Model("Accelerated failure times, independent or clustered.", _CLUSTER | _RANK),
    "gap_aft": Model("Accelerated failure times for the gaps between events.", _ID | _RANK),
    "gap_trend": Model(
        "A trend in the gaps between events, within subjects.",
        {
            **_ID,
            **_WEIGHTS,
            "comparability": _choice("weak", "strong"),
            "follow_up": _choice("time", "events"),
            "end": _column("The planned ends of follow-up."),
            "method": _choice("smooth", "exact"),
            **_variance(_choice("sandwich", "bootstrap", "multiplier", "binomial")),
        },
    ),
    "recurrent_aft": Model(
        "Recurrent events under dependent censoring.",
        {
            **_ID,
            "terminal": _TERMINAL,
            "event_model": _choice("aft", "shift"),
            "terminal_model": _choice("aft", "shift", "ph", "po"),
            "terminal_rank_weight": _choice("logrank", "gehan"),
            "kernel": _choice("logrank-gehan", "gehan", "logrank"),
            "method": _choice("smooth", "exact"),
            **_variance(_choice("sandwich", "bootstrap", "multiplier", "perturbation")),
        },
    ),
    "huang_wang": Model(
        "A joint frailty model of recurrences and death.",
        {
            **_ID,
            "terminal": _TERMINAL,
            "ties": _choice("breslow", "efron"),
            **_variance(_choice("bootstrap", "multiplier", "sandwich")),
        },
    ),
    "additive_hazards": Model(
        "Additive hazards, with or without random effects.",
        {
            **_TIMES,
            "random": Flag("The terms that have random effects.", metavar="TERMS"),
            "frailty": _choice("gamma", "inverse-gaussian"),
            "frailty_variance": _number("Once for all random effects, or for each.", list[float]),
            "frailty_shape": _number("In place of the variance.", list[float]),
            **_STRATA,
            "tau": _number("The time at which to end follow-up."),
            **_variance(_choice("sandwich", *_RESAMPLING)),
        },
    ),
    "cox": Model(
        "Cox's proportional hazards.",
        {
            **_TIMES,
            **_STRATA,
            "ties": _choice("efron", "breslow"),
            "frailty": Flag("gamma, for a random factor on each cluster's hazard."),
            **_variance(Flag(f"model, sandwich, {', '.join(_RESAMPLING)}. By default, by design.")),
        },
    ),
    "kaplan_meier": Model("Survival curves by group.", _TIMES | _LIMITS),
    "logrank_test": Model(
        "The log-rank test between groups.",
        {**_TIMES, **_STRATA, "rho": _number("The power of the survival that weights it.")},
    ),
    "mean_function": Model(
        "The mean number of events over time, by group.",
        {**_ID, "terminal": _TERMINAL._replace(required=False), **_WEIGHTS, **_LEVEL},
    ),
    "gap_survival": Model("Survival curves of the gaps between events.", _ID | _WEIGHTS | _LIMITS),
}
