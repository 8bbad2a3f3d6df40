"""What a study returns, and the files that it leaves for people to read."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from jaxsurv.output.atomic import atomic
from jaxsurv.output.tables import write_csv
from jaxsurv.study.chunks import Fits
from jaxsurv.study.plan import Plan, Series
from jaxsurv.study.summary import Row, summarise
from jaxsurv.study.tables import render

if TYPE_CHECKING:
    import pandas as pd

_ESTIMATES = ("cell", "method", "replicate", "parameter", "estimate", "se", "failed")
_TABLES = {"text": "summary.txt", "markdown": "summary.md", "latex": "summary.tex"}


class Results:
    """The cells, methods and replicates that one call of `run` asked for. It prints as a table."""

    def __init__(self, plan: Plan, fits: Sequence[tuple[Series, Fits]]) -> None:
        self._title, self._source = plan.config.title, plan.config.published.source
        self._rows = [row for pair in fits for row in summarise(*pair, plan.published)]
        self._fits = [(s.cell, s.method, list(s.truth()), own) for s, own in fits]

    def summary(self) -> "pd.DataFrame":
        """The columns cell, method, parameter, statistic, value, mc_se and published."""
        return _frame(self._rows, Row._fields).astype({"published": float})

    def estimates(self) -> "pd.DataFrame":
        """Every fit: cell, method, replicate (from 0), parameter, estimate, se and failed."""
        return _frame(self._estimates(), _ESTIMATES)

    def table(self, style: str = "text") -> str:
        """The summary beside the published figures, as "text", "markdown" or "latex"."""
        return render(self._rows, style, self._title, self._source)

    def __repr__(self) -> str:
        return self.table()

    def _repr_markdown_(self) -> str:
        return self.table("markdown")

    def _estimates(self) -> Iterator[tuple]:
        for cell, method, parameters, fits in self._fits:
            for number, failed in enumerate(fits.failed):
                se = fits.se[number].tolist() or [math.nan] * len(parameters)
                for values in zip(parameters, fits.coef[number].tolist(), se, strict=True):
                    yield cell, method, number, *values, bool(failed)

    def _write(self, folder: Path) -> None:
        _write_csv(folder / "estimates.csv", _ESTIMATES, self._estimates(), digits=17)
        for style, name in _TABLES.items():
            with atomic(folder / name, "w") as file:
                file.write(self.table(style))
        # Few enough digits that the rounding of another batch size or machine seldom shows.
        _write_csv(folder / "summary.csv", Row._fields, self._rows, digits=8)


def _frame(rows: Iterable[tuple], columns: Sequence[str]) -> "pd.DataFrame":
    import pandas as pd  # slow to import, and the command line needs none

    return pd.DataFrame(list(rows), columns=list(columns))


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[tuple], digits: int) -> None:
    with atomic(path, "w") as file:
        write_csv(file, chain([header], rows), digits)
