"""The command `jaxsurv demo`."""

import typer

import jaxsurv as js


def demo() -> None:
    """Fit two real data sets: recurrent infections, and pairs of eyes."""
    cgd, eyes = js.datasets.load("cgd"), js.datasets.load("retinopathy")
    typer.echo("cgd: does interferon gamma lengthen the time between serious infections?\n")
    typer.echo(js.gap_aft("Surv(start, stop, event) ~ treat + age", cgd, id="id"))
    typer.echo("\n\nretinopathy: does laser treatment of one eye delay its loss of sight?\n")
    typer.echo(js.aft("Surv(time, event) ~ trt * adult + risk", eyes, cluster="id"))
