"""What `jaxsurv fit` writes besides its table: JSON and a figure."""

import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxsurv as js
from jaxsurv.output.atomic import atomic

FIGURES = ("png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff")
DOTS_PER_INCH = 300


def check_targets(data: Path, *, plot: Path | None, save: Path | None) -> None:
    """Refuse, before a long fit, a file that cannot be written or that would replace another."""
    if plot and _format(plot) not in FIGURES:
        raise ValueError(f"the file for --plot must end in one of .{', .'.join(FIGURES)}")
    taken = [data.expanduser().resolve()]
    for path in filter(None, [plot, save]):
        target = path.expanduser().resolve()
        if not target.parent.is_dir() or target.is_dir():
            raise ValueError(f"cannot write {path}: name a file in a folder that exists")
        if target in taken:
            raise ValueError(f"writing {path} would replace the data or the plot: name another")
        taken.append(target)


def draw(result: Any, path: Path, **layout: Any) -> None:
    """Write the result's own plot to a file, without opening a window."""
    import matplotlib

    matplotlib.use("agg")
    figure = result.plot(**layout).figure
    with atomic(path.expanduser(), "wb") as file:
        figure.savefig(file, format=_format(path), dpi=DOTS_PER_INCH, bbox_inches="tight")


def as_json(result: Any) -> str:
    """Write a result's public fields and its table as JSON, with null for NaN and infinity."""
    return json.dumps(_plain(result), allow_nan=False, indent=2) + "\n"


def _format(path: Path) -> str:
    return path.suffix.lower().removeprefix(".")


def _contents(result: Any) -> dict[str, Any]:
    """Collect the fields and the table of a result, leaving out its large arrays."""
    names = [field.name for field in dataclasses.fields(result) if not field.name.startswith("_")]
    contents = {name: getattr(result, name) for name in names if name != "draws"}
    table = result.to_frame()
    if not isinstance(result, js.Result):
        labels = table.index if table.index.nlevels > 1 else zip(table.index, strict=True)
        # The labels are kept apart from the columns, since a group may be called "events" too.
        rows = [dict(zip(table.index.names, row, strict=True)) for row in labels]
        return contents | {"index": rows, "table": table.to_dict("list")}
    contents["details"] = {name: v for name, v in result.details.items() if np.ndim(v) == 0}
    if isinstance(result, js.TrendResult):
        contents["trend_test"] = result.trend_test()._asdict()
    return contents | {"n_failed": result.n_failed} | dict(table.items())


def _plain(value: Any) -> Any:
    """Convert a value, and all that it holds, to the types of JSON."""
    if dataclasses.is_dataclass(value):
        value = _contents(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict | pd.Series | pd.DataFrame):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)
