"""How often the selection of a recurrence model and a terminal model picks each pair."""

from typing import Any, ClassVar, Literal

import numpy as np
from jax import Array
from pydantic import Field

from jaxsurv.core import Histories
from jaxsurv.core.recurrent.selection import select_models
from jaxsurv.study.designs.hsieh import histories_of
from jaxsurv.study.parts import Design, Outcome
from jaxsurv.study.selection import Selecting

LEVEL = 0.05


class RecurrentSelection(Selecting):
    """Its statistics are the shares of each choice, as "event/terminal", and of rejections."""

    event_models: tuple[Literal["aft", "shift"], ...] = Field(("aft", "shift"), min_length=1)
    terminal_models: tuple[Literal["aft", "shift", "ph", "po"], ...] = Field(
        ("aft", "shift", "ph", "po"), min_length=1
    )
    kernel: Literal["logrank-gehan", "gehan", "logrank"] = "logrank-gehan"
    n_resamples: int = Field(400, ge=1, le=100_000)
    corrected_since_format_1: ClassVar[bool] = True  # its tests have changed

    def on_host(self) -> bool:
        """The first choice decides which program runs next."""
        return True

    def chunk_size(self) -> int:
        """A replicate takes most of a second."""
        return 10

    def truth(self, design: Design) -> dict[str, float]:
        """No parameters."""
        return {}

    def select(self, data: Any, real: Any) -> Histories:
        """The subjects and their recurrences."""
        return histories_of(data, real)[0]

    def fit(self, data: Histories, key: Array) -> Outcome:
        """Select. It has failed if any candidate has."""
        candidates = self.event_models, self.terminal_models
        terminal, event = select_models(
            data, *candidates, key, self.n_resamples, kernel=self.kernel
        )
        figures = {
            f"{first}/{second}": float((first, second) == (event.best, terminal.best))
            for first in self.event_models
            for second in self.terminal_models
        }
        for part, names, choice in zip(
            ["recurrences", "terminal"], candidates, [event, terminal], strict=True
        ):
            for name in names:
                p = choice.checks[name].p_value if choice.checks else np.nan
                figures[f"rejects {part} {name}"] = float(np.heaviside(LEVEL - p, 1))
        return Outcome([], None, np.isfinite(list(figures.values())).all(), figures)


PART = RecurrentSelection
