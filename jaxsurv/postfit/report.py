"""What every result can do: print as a table, and be saved."""

from abc import ABC, abstractmethod
from os import PathLike
from typing import Any

import numpy as np

from jaxsurv.data.messages import count
from jaxsurv.output.tables import Report
from jaxsurv.storage import files
from jaxsurv.storage.schema import Saveable


class Reportable(Saveable, ABC):
    """A result, which prints as its summary."""

    @abstractmethod
    def summary(self) -> Report: ...

    def table(self, style: str = "text") -> str:
        """Write the summary as "text", "markdown", "latex", "html" or "csv"."""
        return self.summary()._styled(style)

    def save(self, path: str | PathLike) -> None:
        """Write this as JSON, for `jaxsurv.load`. The file holds data on single subjects."""
        files.write(self, path)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def heading(title: str, fit: Any) -> list[str]:
    """Write the lines above a table, which say what was fitted, to which data, and how."""
    sizes = {"row": fit.n_rows, "subject": fit.n_subjects, "event": fit.n_events}
    size = ", ".join(count(number, noun) for noun, number in sizes.items())
    if fit.n_dropped:
        size += f"; {count(fit.n_dropped, 'row')} dropped"
    settings = (f"{name}={'matrix' if np.ndim(v) > 1 else v}" for name, v in fit.options.items())
    return [title, fit.formula, size, ", ".join(settings)]
