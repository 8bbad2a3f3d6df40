"""The command `jaxsurv fit`, with a subcommand for each model."""

import inspect
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import jaxsurv as js
from jaxsurv.cli.models import COLUMN, MODELS, Flag

NOT_CONVERGED = 1

app = typer.Typer(help="Fit a model to a data file.", no_args_is_help=True)


class Style(StrEnum):
    """How to print the table."""

    text = "text"
    markdown = "markdown"
    latex = "latex"
    html = "html"
    csv = "csv"


def run(
    model: str,
    file: Annotated[
        str, Argument(help="CSV, TSV, Excel, Parquet, SAS, Stata or SPSS; - for standard input.")
    ],
    formula: Annotated[str, Argument(help='Such as "Surv(time, event) ~ treat + age".')],
    *,
    sheet: Annotated[
        str | None,
        Option(metavar="NAME", help="The sheet of a workbook, or the member of an .xpt."),
    ] = None,
    decimal: Annotated[
        str | None, Option(metavar="MARK", help="The decimal mark, if the file leaves it open.")
    ] = None,
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="That of the file, if not Unicode or Windows-1252.")
    ] = None,
    style: Annotated[Style, Option(help="How to print the table.")] = Style.text,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object instead.")] = False,
    plot: Annotated[
        Path | None,
        Option(metavar="FILE", help="Draw the result, as .png, .pdf, .svg, .eps, .jpg or .tif."),
    ] = None,
    save: Annotated[
        Path | None, Option(metavar="FILE", help="Save the result, rows and all, for js.load.")
    ] = None,
    **flags: Any,
) -> None:
    """Fit a model, print the result and write the files asked for."""
    from jaxsurv.cli import outputs  # imports pandas, which --help does not need

    if as_json and style != Style.text:
        raise ValueError("give --json or --style, not both")
    outputs.check_targets(Path(file), plot=plot, save=save)
    options = {name: value for name, value in flags.items() if value not in (None, [])}
    data = _data(model, file, formula, options, sheet=sheet, decimal=decimal, encoding=encoding)
    # A flag that may repeat, given once, is one value.
    options |= {k: v[0] for k, v in options.items() if isinstance(v, list) and len(v) == 1}
    result = getattr(js, model)(formula, data, **options)

    typer.echo(outputs.as_json(result) if as_json else result.table(style.value), nl=False)
    if style == Style.csv:
        typer.echo(outputs.around_table(result), err=True)
    if save:
        result.save(save)
    if not getattr(result, "converged", True):
        raise typer.Exit(NOT_CONVERGED)
    if plot:
        outputs.draw(result, plot)


def _data(model: str, file: str, formula: str, options: dict[str, Any], **reading: Any) -> Any:
    """The file, with its columns spelled as the command spells them."""
    from jaxsurv.data.files import respell
    from jaxsurv.data.names import Names, swap_names

    data, flags = js.read(file, **reading), MODELS[model].flags
    named = {name: value for name, value in options.items() if flags[name].metavar == COLUMN}
    wanted = [
        name for value in named.values() for name in ([value] if isinstance(value, str) else value)
    ]
    data = respell(data, wanted)
    code = [formula, options.get("random", "")]
    code += [named["terminal"]] if named.get("terminal") not in (None, *data.columns) else []
    mentioned = swap_names(" + ".join(code), data.columns, Names(), {})[1].columns
    return respell(data, [*wanted, *mentioned])


def _command(model: str) -> Callable[..., None]:
    """`run` for one model, with a signature from which typer makes the flags."""

    def command(**arguments: Any) -> None:
        run(model, **arguments)

    _, file, formula, *shared, _ = inspect.signature(run).parameters.values()
    own = [_parameter(name, flag) for name, flag in MODELS[model].flags.items()]
    command.__signature__ = inspect.Signature([file, formula, *own, *shared])  # type: ignore[attr-defined]
    return command


def _parameter(name: str, flag: Flag) -> inspect.Parameter:
    option = Option(f"--{name.replace('_', '-')}", help=flag.help, metavar=flag.metavar)
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=inspect.Parameter.empty if flag.required else None,
        annotation=Annotated[flag.type, option],
    )


for _name, _model in MODELS.items():
    app.command(_name.replace("_", "-"), help=_model.help, short_help=_model.help)(_command(_name))
