"""The command `jaxsurv fit`, with a subcommand for each model."""

import json
import math
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Context, Option

import jaxsurv as js

NOT_CONVERGED = 1

app = typer.Typer(help="Fit a model to a CSV or TSV file.", no_args_is_help=True)


def _flag(text: str, metavar: str = "NAME") -> Any:
    return Option(help=text, metavar=metavar)


# A flag that is not given is not passed on, so the defaults stand in the models alone.
File = Annotated[Path, Argument(help="The data, with a header line.")]
Formula = Annotated[str, Argument(help='Such as "Surv(time, event) ~ treat + age".')]
Cluster = Annotated[str | None, _flag("Groups dependent rows.", "COLUMN")]
Id = Annotated[str, _flag("The subjects.", "COLUMN")]
Weights = Annotated[str | None, _flag("Sampling weights.", "COLUMN")]
Method = Annotated[str | None, _flag("smooth (default), exact or least-squares.")]
RankWeight = Annotated[str | None, _flag("gehan (default), logrank, prentice-wilcoxon or g-rho.")]
Rho = Annotated[float | None, _flag("The power in g-rho.", "NUMBER")]
Smoothing = Annotated[str | None, _flag("adaptive (default), identity or heller.")]
Correlation = Annotated[str | None, _flag("independence (default) or exchangeable.")]
Variance = Annotated[
    str | None,
    _flag(
        "sandwich (default), martingale, bootstrap, multiplier (default for least squares), "
        "perturbation or score-bootstrap."
    ),
]
Resamples = Annotated[int | None, _flag("For a variance that resamples (default 200).", "N")]
Seed = Annotated[int | None, _flag("The seed of the resamples (default 0).", "N")]
Algorithm = Annotated[str | None, _flag("auto (default), pairs or sorted.")]
Solver = Annotated[str | None, _flag("newton (default), lbfgs or adam.")]
Dtype = Annotated[str | None, _flag("float64 (default) or float32.")]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object in place of the table.")]


@app.command()
def aft(
    context: Context,
    file: File,
    formula: Formula,
    cluster: Cluster = None,
    weights: Weights = None,
    method: Method = None,
    rank_weight: RankWeight = None,
    rho: Rho = None,
    smoothing: Smoothing = None,
    working_correlation: Correlation = None,
    variance: Variance = None,
    n_resamples: Resamples = None,
    seed: Seed = None,
    algorithm: Algorithm = None,
    solver: Solver = None,
    dtype: Dtype = None,
    as_json: AsJson = False,
) -> None:
    """The accelerated failure time model for independent or clustered times."""
    _fit("aft", **context.params)


@app.command()
def gap_aft(
    context: Context,
    file: File,
    formula: Formula,
    id: Id,
    weights: Weights = None,
    method: Method = None,
    rank_weight: RankWeight = None,
    rho: Rho = None,
    smoothing: Smoothing = None,
    working_correlation: Correlation = None,
    variance: Variance = None,
    n_resamples: Resamples = None,
    seed: Seed = None,
    algorithm: Algorithm = None,
    solver: Solver = None,
    dtype: Dtype = None,
    as_json: AsJson = False,
) -> None:
    """The accelerated failure time model for the gaps between recurrent events."""
    _fit("gap_aft", **context.params)


def _fit(model: str, file: Path, formula: str, as_json: bool, **flags: Any) -> None:
    from jaxsurv.data.files import read  # imports pandas, which --help does not need

    data = read(file)
    options = {name: value for name, value in flags.items() if value is not None}
    result = getattr(js, model)(formula, data, **options)
    typer.echo(json.dumps(_as_json(result), allow_nan=False, indent=2) if as_json else result)
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


def _as_json(result: "js.Result") -> dict[str, Any]:
    """Each column of the table maps terms to numbers, or to null where there is none."""
    table = {
        str(name): {term: value if math.isfinite(value) else None for term, value in column.items()}
        for name, column in result.to_frame().items()
    }
    facts = "converged", "n_rows", "n_subjects", "n_events", "n_dropped", "n_failed", "notes"
    fields = "model", "formula", "options", *facts
    return {name: getattr(result, name) for name in fields} | table
