"""The config of a study: reading its TOML, checking its keys, and building its cells and methods.

`read` checks the keys as they are written. `make_plan` then builds a design for each cell of the
grid and an estimator for each method, so that every mistake is found before anything runs. Each
error names the key at fault, as TOML spells it.
"""

import itertools
import json
import math
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from jaxsurv.data.text import decode
from jaxsurv.study.designs import hsieh, johnson_strawderman, liu, lyu, pan, trial
from jaxsurv.study.estimators import ESTIMATORS
from jaxsurv.study.parts import Description, Design, Estimator

FORMAT = 1
DATA = "data"  # the name of the method that describes the simulated data
MAX_BYTES = 2**20
MAX_REPLICATES = 10_000_000
MAX_CELLS = 1000
MAX_METHODS = 100
MAX_NAME = 200

DESIGNS = {
    "hsieh": hsieh.Hsieh,
    "johnson-strawderman": johnson_strawderman.JohnsonStrawderman,
    "liu": liu.Liu,
    "lyu": lyu.Lyu,
    "pan": pan.Pan,
    "trial": trial.Trial,
}

M = TypeVar("M", bound=BaseModel)
Location = Sequence[str | int]  # the keys that lead to a value, from the top of the config
Figure = tuple[str, str, str, str]  # a published figure's cell, method, parameter and statistic


# Reading a config.


class _Table(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")


class Published(_Table):
    """A paper's figures, nested by cell, method, parameter (if there is one) and statistic."""

    source: str = ""
    cells: dict[str, dict[str, dict[str, Any]]] = {}


class Config(_Table):
    """The keys of a config. The design and the estimators check their own settings."""

    format: int
    title: str = ""
    seed: int = Field(ge=0, lt=2**63)
    replicates: int = Field(ge=1, le=MAX_REPLICATES)
    design: dict[str, Any]
    grid: Annotated[
        list[dict[str, Any]],
        BeforeValidator(lambda grid: grid if isinstance(grid, list) else [grid]),
        Field(min_length=1),
    ] = [{}]
    methods: dict[str, dict[str, Any]] = Field(min_length=1, max_length=MAX_METHODS)
    published: Published = Published()


def read(source: str | PathLike | Mapping[str, Any]) -> Config:
    """Read a config from a TOML file, from a published table's name, or from a dict.

    A dict need not state its format.
    """
    keys = {"format": FORMAT, **source} if isinstance(source, Mapping) else _parse(_find(source))
    if keys.get("format") != FORMAT:
        found = f"not {keys['format']!r}" if "format" in keys else "but it is missing"
        raise ValueError(f"format: this version of jaxsurv reads `format = {FORMAT}`, {found}")
    try:
        return Config.model_validate(keys)
    except ValidationError as error:
        raise _explained(error, Config) from None


def _find(source: str | PathLike) -> Path:
    """Find the user's file, or else the config of that name that comes with jaxsurv."""
    path = Path(source)
    if path.is_file() or path.suffix or len(path.parts) > 1:
        return path
    # A wheel has the configs in the package; a checkout has them beside it.
    package = Path(__file__).parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    shipped = {file.stem: file for file in sorted(folder.glob("*.toml"))}
    if path.name not in shipped:
        raise ValueError(
            f"cannot read the config {path}: there is no such file, and the published "
            f"configs are {', '.join(shipped)}"
        )
    return shipped[path.name]


def _parse(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read the config {path}: {error.strerror}") from None
    if len(content) > MAX_BYTES:
        raise ValueError(f"the config {path} is larger than the limit of {MAX_BYTES:,} bytes")
    try:
        return tomllib.loads(decode(content), parse_float=_FloatAsWritten)
    except UnicodeError:
        raise ValueError(f"the config {path} is not UTF-8 text; save it as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the config {path} is not valid TOML: {error}") from None


class _FloatAsWritten(float):
    """A number that prints as it was written, so that 0.50 names the cell "cp=0.50"."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __str__(self) -> str:
        return self.text


# Building its cells and methods.


class Series(NamedTuple):
    """One method in one cell, which is fitted to a series of replicates."""

    cell: str
    method: str
    design: Design
    estimator: Estimator

    def truth(self) -> dict[str, float]:
        """Return the true values of the parameters that the method estimates."""
        return self.estimator.truth(self.design)


class Plan(NamedTuple):
    """Everything that a config asks for, with the cells and the methods by name."""

    config: Config
    cells: dict[str, Design]
    methods: dict[str, Estimator]
    published: dict[Figure, float]

    def choose(self, cells: Sequence[str], methods: Sequence[str]) -> list[Series]:
        """List the series of some cells and methods, in the config's order.

        An empty choice means all of them. The method "data" is always included.
        """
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
    """Build and check every cell, method and published figure of a config.

    `designs` and `estimators` are the user's own classes, by name.
    """
    cells = _cells(config, designs)
    methods: dict[str, Estimator] = {DATA: Description()}
    for name, keys in config.methods.items():
        _check_name(name, ["methods", name])
        if name == DATA:
            raise ValueError(f"methods.{DATA}: that name is reserved for statistics of the data")
        options = dict(keys)
        key = key_name(["methods", name, "estimator"])
        kind = _class_named(key, options.pop("estimator", None), Estimator, estimators)
        methods[name] = _build(kind, options, ["methods", name])
    return Plan(config, cells, methods, dict(_published(config, cells, methods)))


def _cells(config: Config, designs: Mapping[str, type[Design]]) -> dict[str, Design]:
    """Build a design for each combination of the values in each grid."""
    fixed = dict(config.design)
    kind = _class_named("design.name", fixed.pop("name", None), Design, designs)
    grids = [
        {key: _grid_values(key, values) for key, values in grid.items()} for grid in config.grid
    ]
    count = sum(math.prod(map(len, grid.values())) for grid in grids)
    if count > MAX_CELLS:
        raise ValueError(f"grid: has {count:,} cells, and the limit is {MAX_CELLS:,}")
    cells: dict[str, Design] = {}
    for grid in grids:
        if both := sorted(grid.keys() & fixed.keys()):
            raise ValueError(f"{key_name(['grid', both[0]])}: is set under [design] too")
        for values in itertools.product(*grid.values()):
            settings = dict(zip(grid, values, strict=True))
            design = _build(kind, fixed | settings, ["design"], from_grid=grid)
            name = " ".join(f"{key}={_as_toml(value)}" for key, value in settings.items()) or "all"
            _check_name(name, ["grid"])
            if name in cells:
                raise ValueError(f"grid: has the cell {name!r} twice")
            cells[name] = design
    return cells


def _class_named(key: str, name: Any, kind: type, own: Mapping[str, type]) -> Any:
    """Find the class that the config's `key` names, among the user's `own` and the built-in."""
    word = kind.__name__.lower()
    known = {**(DESIGNS if kind is Design else ESTIMATORS), **own}
    if not isinstance(name, str) or name not in known:
        names = ", ".join(map(repr, sorted(known)))
        raise ValueError(f"{key}: must be one of {names}, not {name!r}")
    found: Any = known[name]
    if not (isinstance(found, type) and issubclass(found, kind)):
        raise ValueError(f"{word}s[{name!r}] must be a subclass of jaxsurv.study.{kind.__name__}")
    if missing := sorted(found.__abstractmethods__):  # type: ignore[attr-defined]
        raise ValueError(f"the {word} {name!r} lacks the method {' and '.join(missing)}")
    return found


def _grid_values(key: str, values: Any) -> Sequence[Any]:
    """List the values of one key of a grid, which may be a single value."""
    values = values.tolist() if isinstance(values, np.ndarray) else values
    if not isinstance(values, list | tuple | range):
        return [values]
    if not values:
        raise ValueError(f"{key_name(['grid', key])}: has no values")
    return values


def _as_toml(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def _build(
    model: type[M], settings: Mapping[str, Any], table: Location, from_grid: Collection[str] = ()
) -> M:
    """Build a design or an estimator from the settings in a `table` of the config or its grid."""

    def plain(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)

    try:
        # Strict validation accepts a list for a tuple, or a string for an enum, only from JSON.
        return model.model_validate_json(json.dumps(dict(settings), default=plain))
    except ValidationError as error:
        raise _explained(error, model, table, from_grid) from None


def _published(
    config: Config, cells: dict[str, Design], methods: dict[str, Estimator]
) -> Iterator[tuple[Figure, float]]:
    """Yield each published figure, after checking that the study has a place for it."""

    def check(location: Sequence[str], known: Mapping[str, Any]) -> None:
        if location[-1] not in known:
            key = key_name(["published", "cells", *location])
            raise ValueError(f"{key}: is not in this study, which has {_listed(known)}")

    for cell, by_method in config.published.cells.items():
        check([cell], cells)
        for method, entries in by_method.items():
            check([cell, method], methods)
            for name, entry in entries.items():
                parameter = name if isinstance(entry, dict) else ""
                figures = entry if isinstance(entry, dict) else {name: entry}
                if parameter:
                    check([cell, method, parameter], methods[method].truth(cells[cell]))
                for statistic, value in figures.items():
                    figure = cell, method, parameter, statistic
                    if isinstance(value, bool) or not isinstance(value, int | float):
                        key = key_name(["published", "cells", *filter(None, figure)])
                        raise ValueError(f"{key}: should be a number, not {value!r:.60}")
                    yield figure, value


def _matches(text: str, cell: str) -> bool:
    """Say whether a cell has all the settings in `text`, however their numbers are spelled.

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


# Wording the errors.


def key_name(location: Location) -> str:
    """Spell a nested key as TOML does.

    >>> key_name(["methods", "gehan/bootstrap", "variance"])
    'methods."gehan/bootstrap".variance'
    """
    words = map(str, location)
    return ".".join(w if re.fullmatch(r"[\w-]+", w) else json.dumps(w) for w in words)


def _explained(
    error: ValidationError,
    model: type[BaseModel],
    table: Location = (),
    from_grid: Collection[str] = (),
) -> ValueError:
    """Reword pydantic's first few complaints, each after the key of the config that it is about."""
    lines = []
    for fault in error.errors()[:5]:
        message = fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
        if fault["type"] == "missing":
            message = "is missing"
        elif fault["type"] == "extra_forbidden":
            known = f"; the keys here are {', '.join(model.model_fields)}"
            message = "is not a known key" + (known if len(fault["loc"]) == 1 else "")
        elif fault["type"] != "value_error" and not isinstance(fault["input"], dict | list):
            message += f", not {fault['input']!r:.60}"
        within = ["grid"] if fault["loc"] and fault["loc"][0] in from_grid else table
        lines.append(f"{key_name([*within, *fault['loc']])}: {message}")
    return ValueError("\n".join(lines))


def _check_name(name: str, location: Location) -> None:
    if not (name.strip() and name.isprintable() and len(name) <= MAX_NAME):
        raise ValueError(
            f"{key_name(location):.80}: a name must be 1 to {MAX_NAME} printable characters, "
            f"not {name!r:.60}"
        )


def _listed(names: Mapping[str, Any]) -> str:
    return ", ".join(map(repr, itertools.islice(names, 20))) + (", …" if len(names) > 20 else "")
