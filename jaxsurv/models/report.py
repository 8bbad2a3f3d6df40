"""What every printable result shares: its tables, its heading, and saving."""

from abc import ABC, abstractmethod
from os import PathLike
from typing import Any

import numpy as np

from jaxsurv.data.messages import count
from jaxsurv.output.tables import Report as Report  # moved
from jaxsurv.output.tables import format_cell as format_cell  # moved


class Reportable(ABC):
    """Something that prints as its summary."""

    @abstractmethod
    def summary(self) -> Report: ...

    def table(self, style: str = "text") -> str:
        """The summary as "text", "markdown", "latex", "html" or "csv"."""
        return self.summary()._styled(style)

    def save(self, path: str | PathLike) -> None:
        """Write this as JSON, for `jaxsurv.load`. The file holds data on single subjects."""
        from jaxsurv.models.storage.files import save  # which knows every kind of result

        save(self, path)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def heading(title: str, fit: Any) -> list[str]:
    """The lines above the table of a regression or a descriptive: what was fitted, to what, how."""
    sizes = {"row": fit.n_rows, "subject": fit.n_subjects, "event": fit.n_events}
    size = ", ".join(count(number, noun) for noun, number in sizes.items())
    if fit.n_dropped:
        size += f"; {count(fit.n_dropped, 'row')} dropped"
    settings = (f"{name}={'matrix' if np.ndim(v) > 1 else v}" for name, v in fit.options.items())
    return [title, fit.formula, size, ", ".join(settings)]
