"""The models of the command line: the public functions of a formula and data, with their options.

They are read from the source, because --help may not import the models, and so JAX. A flag's help
is the first sentence of its entry in the docstring. If that begins "The column", it names one.
"""

import ast
import re
from collections import ChainMap
from importlib.resources import files
from typing import Any, NamedTuple

COLUMN = "COLUMN"
# These return no one result, with its table and its plot.
_NOT_MODELS = {"frailty_sensitivity", "plot_events", "select_recurrent_model"}
_NUMBERS = {"Sequence[float]": list[float], "float": float, "int": int}
# In NumPy's style: names, their type, and any indented text.
_ENTRY = re.compile(r"^(\w+(?:, \w+)*) : (.*)((?:\n    .*)*)", re.MULTILINE)


class Flag(NamedTuple):
    """An option of a model. If it is not given it is not passed on, so the default stands."""

    help: str
    type: Any
    metavar: str
    required: bool


class Model(NamedTuple):
    """A subcommand: what it is, and its flags by the function's keywords."""

    help: str
    flags: dict[str, Flag]


def _functions() -> dict[str, ast.FunctionDef]:
    """The definitions of the functions that the package exports from `models`."""

    def statements(path: str) -> list[Any]:
        return ast.parse(files("jaxsurv").joinpath(path).read_bytes()).body

    exported: dict[str, set[str]] = {}
    for line in statements("__init__.pyi"):
        if (line.module or "").startswith("models.") and line.names[0].name.islower():
            exported.setdefault(line.module.replace(".", "/"), set()).add(line.names[0].name)
    return {
        node.name: node
        for module, names in exported.items()
        for node in statements(f"{module}.py")
        if isinstance(node, ast.FunctionDef) and node.name in names
    }


def _models() -> dict[str, Model]:
    functions = _functions()
    texts = {name: ast.get_docstring(function) or "" for name, function in functions.items()}
    models = {}
    for name, function in functions.items():
        arguments = function.args
        if [a.arg for a in arguments.args] != ["formula", "data"] or name in _NOT_MODELS:
            continue
        # A docstring may leave options to that of a function which it names.
        named = [other for other in re.findall(r"`(\w+)`", texts[name]) if other in texts]
        entries = ChainMap(*(_entries(texts[other]) for other in (name, *named)))
        flags = {
            keyword.arg: _flag(keyword, default, *entries.get(keyword.arg, ("", "")))
            for keyword, default in zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True)
        }
        models[name] = Model(texts[name].partition("\n")[0], flags)
    return models


def _entries(docstring: str) -> dict[str, tuple[str, str]]:
    """The type and the text of each parameter."""
    return {
        name: (kind, " ".join(text.replace("`", "").split()))
        for names, kind, text in _ENTRY.findall(docstring)
        for name in names.split(", ")
    }


def _flag(keyword: ast.arg, default: ast.expr | None, kind: str, text: str) -> Flag:
    annotations = ast.unparse(keyword.annotation or keyword).split(" | ")
    number = next((_NUMBERS[name] for name in _NUMBERS if name in annotations), None)
    choices = ", ".join(re.findall(r'"([^"]+)"', kind))
    value = default.value if isinstance(default, ast.Constant) else None
    parts = [
        choices and f"{choices}.",
        re.split(r"(?<=\.) (?=[A-Z\"])", text)[0],
        "" if value is None else f" [default: {value!s}]",
    ]
    metavar = "NUMBER" if number else COLUMN if text.startswith("The column") else "TEXT"
    words = list[str] if "Sequence[str]" in annotations else str
    return Flag(" ".join(filter(None, parts)), number or words, metavar, default is None)


MODELS = _models()
