"""What makes two designs or estimators the same, so that their results may share a folder."""

import dis
import hashlib
import inspect
from collections.abc import Iterator
from types import CodeType
from typing import Any

from jaxsurv.study.parts import Part

CODE = "(code)"  # the key of the digest, which no setting can have
_CONSTANTS = (bool, int, float, str, type(None))


def is_built_in(kind: type) -> bool:
    """Whether a class is jaxsurv's, so that the version of jaxsurv stands for its code."""
    return kind.__module__.startswith("jaxsurv.")


def identify(part: Part) -> dict[str, Any]:
    """The settings of a part and, if it is a user's, a digest of its code.

    The digest covers the methods, and the functions and plain constants of the same module that
    they name, so that results from before an edit are not taken for those of the edited class.
    """
    own = [kind for kind in type(part).__mro__ if issubclass(kind, Part) and not is_built_in(kind)]
    if not own:  # a later version may add settings, whose defaults keep the old results
        return part.model_dump(mode="json", exclude_defaults=True)
    seen: set[Any] = set()
    code = [
        (name, list(_contents(getattr(member, "fget", member), kind.__module__, seen)))
        for kind in own
        for name, member in sorted(vars(kind).items())
        if not name.startswith("__")
    ]
    return part.model_dump(mode="json") | {CODE: hashlib.sha256(repr(code).encode()).hexdigest()}


def _contents(value: Any, module: str, seen: set[Any]) -> Iterator[Any]:
    """A value in a form that is the same in every process, as far as it has one."""
    value = inspect.unwrap(value) if callable(value) else value
    if isinstance(value, _CONSTANTS):
        yield value
    elif isinstance(value, tuple | frozenset):
        items = [repr(list(_contents(item, module, seen))) for item in value]
        yield items if isinstance(value, tuple) else sorted(items)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names
        yield from _contents(value.co_consts, module, seen)
    elif inspect.isfunction(value) and value.__module__ == module and value not in seen:
        seen.add(value)
        named = [value.__globals__.get(name) for name in _global_names(value.__code__)]
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        yield from _contents((value.__code__, value.__defaults__, *named, *enclosed), module, seen)


def _global_names(code: CodeType) -> Iterator[str]:
    for step in dis.get_instructions(code):
        if step.opname == "LOAD_GLOBAL":
            yield step.argval
        elif isinstance(step.argval, CodeType):
            yield from _global_names(step.argval)
