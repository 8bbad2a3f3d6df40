"""A study in full: its cells and methods as objects, and the choice among them."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.study.catalogue import find
from jaxsurv.study.config import Config, Location, build, key_name
from jaxsurv.study.identity import identify
from jaxsurv.study.parts import Description, Design, Estimator

DATA = "data"
MAX_CELLS = 1000
MAX_NAME = 200

Figure = tuple[str, str, str, str]  # cell, method, parameter, statistic


class Series(NamedTuple):
    """One method in one cell."""

    cell: str
    method: str
    design: Design
    estimator: Estimator

    def truth(self) -> dict[str, float]:
        """The parameters estimated, with their true values."""
        return self.estimator.truth(self.design)


@dataclass(frozen=True)
class Plan:
    """All that a config asks for."""

    config: Config
    cells: dict[str, Design]
    methods: dict[str, Estimator]
    published: dict[Figure, float]

    def identity(self) -> dict[str, Any]:
        """Everything on which the estimates depend. Titles and sizes are no part of it."""
        return {
            "seed": self.config.seed,
            "design": self.config.design["name"],
            "cells": {name: identify(design) for name, design in self.cells.items()},
            "methods": {
                name: {"estimator": keys["estimator"], **identify(self.methods[name])}
                for name, keys in self.config.methods.items()
            },
        }

    def choose(self, cells: Sequence[str], methods: Sequence[str]) -> list[Series]:
        """The series picked, in the config's order; all by default. The data always are."""
        for text in cells:
            if not any(_matches(text, name) for name in self.cells):
                raise ValueError(f"no cell matches {text!r}; the cells are {_listed(self.cells)}")
        for name in methods:
            if name not in self.methods:
                raise ValueError(f"no method is named {name!r}; they are {_listed(self.methods)}")
        return [
            Series(cell, method, design, estimator)
            for cell, design in self.cells.items()
            if not cells or any(_matches(text, cell) for text in cells)
            for method, estimator in self.methods.items()
            if not methods or method in (DATA, *methods)
        ]


def make_plan(
    config: Config, designs: Mapping[str, type[Design]], estimators: Mapping[str, type[Estimator]]
) -> Plan:
    """Check every cell, method and published figure of a config, before anything runs."""
    cells = _cells(config, designs)
    methods: dict[str, Estimator] = {DATA: Description()}
    for name, keys in config.methods.items():
        place = partial(_within, ("methods", name))
        _check_name(name, place(()))
        if name == DATA:
            raise ValueError(f"methods.{DATA}: that name is kept for the figures of the data")
        options = dict(keys)
        chosen = options.pop("estimator", None)
        kind = find(key_name(place(["estimator"])), chosen, Estimator, estimators)  # type: ignore[type-abstract]
        methods[name] = build(kind, options, place)
    return Plan(config, cells, methods, dict(_published(config, cells, methods)))


def _cells(config: Config, designs: Mapping[str, type[Design]]) -> dict[str, Design]:
    fixed = dict(config.design)
    kind = find("design.name", fixed.pop("name", None), Design, designs)  # type: ignore[type-abstract]
    grids = [{key: _axis(key, values) for key, values in grid.items()} for grid in config.grid]
    count = sum(math.prod(map(len, grid.values())) for grid in grids)
    if count > MAX_CELLS:
        raise ValueError(f"grid: has {count:,} cells, and the limit is {MAX_CELLS:,}")
    cells: dict[str, Design] = {}
    for grid in grids:
        if both := sorted(grid.keys() & fixed.keys()):
            raise ValueError(f"{key_name(['grid', both[0]])}: is set under [design] too")

        def place(location: Location, grid: dict = grid) -> Location:
            return ["grid" if location and location[0] in grid else "design", *location]

        for values in itertools.product(*grid.values()):
            settings = dict(zip(grid, values, strict=True))
            design = build(kind, fixed | settings, place)
            name = " ".join(f"{key}={_spelled(value)}" for key, value in settings.items()) or "all"
            _check_name(name, ["grid"])
            if name in cells:
                raise ValueError(f"grid: has the cell {name!r} twice")
            cells[name] = design
    return cells


def _axis(key: str, values: Any) -> Sequence[Any]:
    values = values.tolist() if isinstance(values, np.ndarray) else values
    if not isinstance(values, list | tuple | range):
        return [values]
    if not values:
        raise ValueError(f"{key_name(['grid', key])}: has no values")
    return values


def _spelled(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)  # as TOML does


def _published(
    config: Config, cells: dict[str, Design], methods: dict[str, Estimator]
) -> Iterator[tuple[Figure, float]]:
    def check(location: Sequence[str], known: Mapping[str, Any]) -> None:
        if location[-1] not in known:
            key = key_name(["published", "cells", *location])
            raise ValueError(f"{key}: is not in this study, which has {_listed(known)}")

    for cell, by_method in config.published.cells.items():
        check([cell], cells)
        for method, entries in by_method.items():
            check([cell, method], methods)
            for name, entry in entries.items():
                parameter, figures = (
                    (name, entry) if isinstance(entry, dict) else ("", {name: entry})
                )
                if parameter:
                    check([cell, method, parameter], methods[method].truth(cells[cell]))
                for statistic, value in figures.items():
                    figure = cell, method, parameter, statistic
                    if isinstance(value, bool) or not isinstance(value, int | float):
                        key = key_name(["published", "cells", *filter(None, figure)])
                        raise ValueError(f"{key}: should be a number, not {value!r:.60}")
                    yield figure, value


def _within(table: Location, location: Location) -> Location:
    return [*table, *location]


def _check_name(name: str, location: Location) -> None:
    if not (name.strip() and name.isprintable() and len(name) <= MAX_NAME):
        raise ValueError(
            f"{key_name(location):.80}: a name must be 1 to {MAX_NAME} printable characters, "
            f"not {name!r:.60}"
        )


def _matches(text: str, cell: str) -> bool:
    """Whether a cell has all the settings in `text`, however their numbers are spelled.

    >>> _matches("cp=0.5", "n=100 cp=0.50"), _matches("n=10", "n=100 cp=0.50")
    (True, False)
    """
    wanted = set(map(_setting, text.split()))
    return bool(wanted) and wanted <= set(map(_setting, cell.split()))


def _setting(word: str) -> tuple[str, str | float]:
    key, _, value = word.partition("=")
    try:
        return key, float(value)
    except ValueError:
        return key, value


def _listed(names: Mapping[str, Any]) -> str:
    return ", ".join(map(repr, itertools.islice(names, 20))) + (", …" if len(names) > 20 else "")
