"""The command `jaxsurv study`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option


class Style(StrEnum):
    """How to print the table."""

    text = "text"
    markdown = "markdown"
    latex = "latex"


def study(
    config: Annotated[Path, Argument(help="A TOML file, or a published table such as lyu_table1.")],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The folder for the results; results/NAME if none.")
    ] = None,
    replicates: Annotated[
        int | None, Option(metavar="N", help="In place of the config's number.")
    ] = None,
    cell: Annotated[
        list[str] | None,
        Option(metavar="TEXT", help='Only cells with these settings, as in "n=100". May repeat.'),
    ] = None,
    method: Annotated[
        list[str] | None, Option(metavar="NAME", help="Only this method. May repeat.")
    ] = None,
    workers: Annotated[
        int | None, Option(metavar="N", help="Run on a local Dask cluster of N processes.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster at this address.")
    ] = None,
    batch_size: Annotated[
        int | None, Option(metavar="N", help="The most replicates at once on one device.")
    ] = None,
    chunk_size: Annotated[
        int | None, Option(metavar="N", help="The replicates in one task and one file.")
    ] = None,
    style: Annotated[Style, Option(help="How to print the table.")] = Style.text,
    progress: Annotated[bool, Option(help="Show a bar with the time left.")] = True,
) -> None:
    """Run a Monte Carlo study. The same command resumes it, and more replicates extend it."""
    from jaxsurv.study import run  # imports JAX, which --help does not need

    out = out or Path("results", config.stem)
    try:
        results = run(
            config,
            out,
            replicates=replicates,
            cells=cell or (),
            methods=method or (),
            workers=workers,
            scheduler=scheduler,
            batch_size=batch_size,
            chunk_size=chunk_size,
            progress=progress,
        )
    except OSError as error:
        raise ValueError(
            f"the study in {out} stopped: {error}. Finished chunks are kept; once that is put "
            "right, the same command resumes."
        ) from error
    typer.echo(results.table(style.value), nl=False)
