"""The command `jaxsurv`. Nothing here imports JAX or pandas, so that --help is quick."""

import gc
import sys
import warnings
from typing import Annotated, Any

import typer
from typer import Option

from jaxsurv.cli import fit
from jaxsurv.cli.cache import use_compilation_cache
from jaxsurv.cli.demo import demo
from jaxsurv.cli.study import study
from jaxsurv.version import VERSION

BAD_INPUT = 2

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(demo)
app.add_typer(fit.app, name="fit")
app.command()(study)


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
    use_compilation_cache(cache)


def main() -> None:
    """Run a command. Bad input gives one message and no traceback."""
    gc.set_threshold(100_000)  # importing JAX and pandas makes many objects, and little garbage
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
        gc.freeze()  # or Python spends half a second at exit, collecting JAX's and pandas' objects


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    typer.echo(f"Warning: {message}", err=True)
