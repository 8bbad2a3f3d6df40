"""The config of a study as it is written: reading TOML, and checking its keys."""

import json
import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from jaxsurv.data.text import decode

FORMAT = 1
MAX_BYTES = 2**20
MAX_REPLICATES = 10_000_000
MAX_METHODS = 100

M = TypeVar("M", bound=BaseModel)
Location = Sequence[str | int]


class Spelled(float):
    """A number that prints as it was written, so that 0.50 names the cell "cp=0.50"."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __str__(self) -> str:
        return self.text


class _Table(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")


class Published(_Table):
    """A paper's figures: by cell, by method, then by parameter if any, then by statistic."""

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
    """Check a TOML file, a published table's by name, or a dict, which need not state a format."""
    keys = {"format": FORMAT, **source} if isinstance(source, Mapping) else _parse(_find(source))
    if keys.get("format") != FORMAT:
        found = f"not {keys['format']!r}" if "format" in keys else "but it is missing"
        raise ValueError(f"format: this version of jaxsurv reads `format = {FORMAT}`, {found}")
    try:
        return Config.model_validate(keys)
    except ValidationError as error:
        raise _explained(error, Config, lambda location: location) from None


def build(model: type[M], settings: Mapping[str, Any], place: Callable[[Location], Location]) -> M:
    """Make a design or an estimator; `place` says where in the config a setting comes from."""
    try:
        # By way of JSON, strict validation takes an array for a tuple and a string for an enum.
        return model.model_validate_json(json.dumps(dict(settings), default=_plain))
    except ValidationError as error:
        raise _explained(error, model, place) from None


def key_name(location: Location) -> str:
    """A key as TOML writes it.

    >>> key_name(["methods", "gehan/bootstrap", "variance"])
    'methods."gehan/bootstrap".variance'
    """
    words = map(str, location)
    return ".".join(w if re.fullmatch(r"[\w-]+", w) else json.dumps(w) for w in words)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


def _find(source: str | PathLike) -> Path:
    """The user's file if there is one, or else the config of that name that comes with jaxsurv."""
    path = Path(source)
    if path.is_file() or path.suffix or len(path.parts) > 1:
        return path
    # A wheel has the configs in the package; a checkout has them beside it.
    package = Path(__file__).parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    shipped = {file.stem: file for file in sorted(folder.glob("*.toml"))}
    if path.name not in shipped:
        raise ValueError(
            f"cannot read the config {path}: it is no file, and none of {', '.join(shipped)}"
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
        return tomllib.loads(decode(content), parse_float=Spelled)
    except UnicodeError:
        raise ValueError(f"the config {path} is not UTF-8 text; save it as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the config {path} is not valid TOML: {error}") from None


def _explained(
    error: ValidationError, model: type[BaseModel], place: Callable[[Location], Location]
) -> ValueError:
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
        lines.append(f"{key_name(place(fault['loc']))}: {message}")
    return ValueError("\n".join(lines))
