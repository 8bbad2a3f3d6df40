"""The models and the results that the package exports.

The command line, the studies and `load` find them here, so a new model needs only its export.
"""

from functools import cache
from os import PathLike
from typing import Any

import jaxsurv
from jaxsurv.models.description import Model
from jaxsurv.models.histories import TerminalResult
from jaxsurv.postfit.fitted_curves import FittedCurves
from jaxsurv.storage import files
from jaxsurv.storage.schema import Saveable


def _exports() -> dict[str, Any]:
    """Import the public functions and classes. The subpackages are left out, as some need JAX."""
    names = set(dir(jaxsurv)) - {"core", "datasets", "plot", "study"}
    return {name: getattr(jaxsurv, name) for name in sorted(names)}


@cache
def models() -> dict[str, type[Model]]:
    """Find the description of every model, by the name of its function."""
    found = {name: getattr(value, "description", None) for name, value in _exports().items()}
    return {name: description for name, description in found.items() if description}


@cache
def results() -> dict[str, type]:
    """Find the classes that a saved file may name."""
    classes = (value for value in _exports().values() if isinstance(value, type))
    return {
        kind.__name__: kind
        for kind in (*classes, TerminalResult, FittedCurves)
        if issubclass(kind, Saveable)
    }


def load(path: str | PathLike) -> Any:
    """Read a result that its ``save`` wrote, with the same summary and predictions.

    Nothing in the file is run or imported. The terms of its formula, which predictions evaluate,
    may call only the transforms that the manual lists.

    Raises
    ------
    DataError
        If the file is cut, damaged, from a newer release, or holds other code.
    """
    return files.read(path, results())
