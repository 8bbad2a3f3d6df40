"""The command `jaxsurv`, with its global options and the subcommands `demo` and `study`.

Nothing here imports JAX or pandas until a subcommand runs, so that --help is quick.
"""

import gc
import os
import stat
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from platformdirs import user_cache_path
from typer import Argument, Option

import jaxsurv as js
from jaxsurv.cli import fit
from jaxsurv.cli.power import power
from jaxsurv.version import VERSION

BAD_INPUT = 2  # the exit status

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.add_typer(fit.app, name="fit")
app.command()(power)


def main() -> None:
    """Run a command. Bad input gives one message and no traceback."""
    # Importing JAX and pandas makes many objects and little garbage. Collecting less often saves
    # 0.2 s of the 2.8 s of CPU time that `jaxsurv fit aft` otherwise takes on the kidney data.
    gc.set_threshold(100_000)
    warnings.showwarning = _show_warning
    for stream in sys.stdout, sys.stderr:
        # Windows would write to a file or a pipe in a code page that lacks most letters.
        encoding = None if stream.isatty() else "utf-8"
        stream.reconfigure(encoding=encoding, errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app(prog_name="jaxsurv")
    except (ValueError, OSError) as error:
        typer.echo(f"Error: {error}", err=True)
        sys.exit(BAD_INPUT)
    finally:
        # Python would search all those objects for garbage as it exits, which takes another 0.3 s.
        gc.freeze()


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    typer.echo(f"Warning: {message}", err=True)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"jaxsurv {VERSION}")
        raise typer.Exit


@app.callback()
def options(
    cache: Annotated[
        bool, Option(envvar="JAXSURV_CACHE", help="Keep compiled programs on disk for later runs.")
    ] = True,
    _: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Semiparametric regression for recurrent and clustered survival times."""
    if cache:
        _use_compilation_cache()
    else:
        os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"


def _use_compilation_cache() -> None:
    """Keep JAX's compiled programs on disk, in a folder that only this user can write to.

    The cache covers a whole process, so the command line sets it up and the library does not. It is
    set through the environment, which JAX reads when it is imported and which workers inherit.
    """
    # On many Intel processors XLA logs a false alarm about their features for each program that it
    # loads. Its real errors are raised as well as logged.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = user_cache_path("jaxsurv") / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Whoever can write to the cache can run code as its user.
        if os.name == "posix" and not _is_private(folder.stat()):
            raise PermissionError("others can write to it")
    except OSError as error:
        warnings.warn(f"Not keeping compiled programs in {folder}: {error}", stacklevel=2)
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@app.command()
def demo() -> None:
    """Fit two real data sets: recurrent infections, and pairs of eyes."""
    cgd, eyes = js.datasets.load("cgd"), js.datasets.load("retinopathy")
    typer.echo("cgd: does interferon gamma lengthen the time between serious infections?\n")
    typer.echo(js.gap_aft("Surv(start, stop, event) ~ treat + age", cgd, id="id"))
    typer.echo("\n\nretinopathy: does laser treatment of one eye delay its loss of sight?\n")
    typer.echo(js.aft("Surv(time, event) ~ trt * adult + risk", eyes, cluster="id"))


@app.command()
def study(
    config: Annotated[Path, Argument(help="A TOML file, or a published table such as lyu_table1.")],
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="The folder for the results, by default results/NAME."),
    ] = None,
    replicates: Annotated[
        int | None, Option(metavar="N", help="The number of replicates, in place of the config's.")
    ] = None,
    cell: Annotated[
        list[str] | None,
        Option(
            metavar="TEXT",
            help='Run only the cells with these settings, as in "n=100". May repeat.',
        ),
    ] = None,
    method: Annotated[
        list[str] | None, Option(metavar="NAME", help="Run only this method. May repeat.")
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
        int | None, Option(metavar="N", help="How many replicates go in one task and one file.")
    ] = None,
    style: Annotated[
        Literal["text", "markdown", "latex"], Option(help="How to print the table.")
    ] = "text",
    progress: Annotated[bool, Option(help="Show a bar with the time left.")] = True,
) -> None:
    """Run a Monte Carlo study. The same command resumes it, and more replicates extend it."""
    out = out or Path("results", config.stem)
    try:
        results = js.study.run(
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
            f"the study in {out} stopped: {error}. The finished chunks are kept. Once that is "
            "put right, the same command resumes."
        ) from error
    typer.echo(results.table(style), nl=False)
