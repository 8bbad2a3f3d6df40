"""Sums of hinges and their tangents: the problems that `hinge_lp.py` solves."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from numpy.typing import NDArray


class Tangent(NamedTuple):
    """A convex function's value and one of its subgradients, at one point."""

    value: float
    slope: NDArray  # (p,)


Convex = Callable[[NDArray], Tangent]


class Hinges(NamedTuple):
    """The terms ``weight * max(offset + direction @ coef, 0)``."""

    weight: NDArray  # (k,) not negative
    offset: NDArray  # (k,)
    direction: NDArray  # (k, p)

    def tangent(self, coef: NDArray, on: NDArray | None = None) -> Tangent:
        """The tangent of the sum. `on` says which hinges count as positive, to settle ties."""
        height = self.offset + self.direction @ coef
        weight = self.weight * (height > 0 if on is None else on)
        return Tangent(weight @ height, weight @ self.direction)


class HingeSource(Protocol):
    """A sum of hinges that is too long to list.

    It is in standard units: the weights add up to about 1, and offsets and directions are of
    order 1.
    """

    @property
    def size(self) -> int:
        """Roughly how many hinges there are."""

    def tangent(self, coef: NDArray) -> Tangent:
        """The tangent of the whole sum."""

    def split(self, coef: NDArray, count: int) -> tuple[Hinges, Convex]:
        """About `count` hinges with kinks near `coef`, and the sum of all the others.

        Which hinges are chosen affects only speed. The second part must return true tangents of
        what is left, also where a chosen hinge is exactly at its kink.
        """
