"""Find the terms and coefficients of a fit by the names that a user would write.

A fit's own spelling always wins. Otherwise spaces, backticks and the kind of quotes do not matter,
an interaction may be in any order, and a column may stand for a function of it, as ``sex`` does for
``C(sex)``. Names are only compared as text: nothing here evaluates them.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

from jaxsurv.data.columns import composed
from jaxsurv.data.design import Design
from jaxsurv.data.expressions import STRING, Names, swap_names
from jaxsurv.data.formula import factors_of
from jaxsurv.data.messages import listing

_AS_LEVELS = re.compile(r"C\((`[^`]+`|[\w.]+)[,)]")


class Factor(NamedTuple):
    """One factor in the name of a term or a coefficient."""

    code: str  # such as "C(sex)"
    level: str = ""  # such as "[T.2]", in the name of a coefficient

    def spellings(self, looseness: int) -> set[str]:
        """List the ways to write it. At 1 a column stands for C() of it, and at 2 for any call."""
        codes = [self.code]
        is_loose = looseness >= (1 if _AS_LEVELS.match(self.code) else 2)
        if is_loose and len(read := columns_in(self.code)) == 1:
            codes += read
        levels = self.level, self.level.replace("[T.", "[", 1)
        return {squeezed(code + level) for code in codes for level in levels}


class Terms:
    """The names of a fit's terms and coefficients, each with the coefficients that it covers."""

    def __init__(self, terms: Mapping[str, Sequence[str]], coefficients: Iterable[str]) -> None:
        self.coefficients, self._terms = list(coefficients), terms
        self.known: dict[str, tuple[str, ...]] = {name: (name,) for name in self.coefficients}
        self.known |= {term: tuple(own) for term, own in terms.items()}

    def find(self, name: str) -> str:
        """Give the fit's own spelling of a term or a coefficient, and refuse an unknown one."""
        if (found := self.search(name)) is None:
            raise self.unknown(name)
        return found

    def search(self, name: str, *, transformed: bool = True) -> str | None:
        """Look for a name. Unless `transformed`, ``age`` does not stand for ``np.log(age)``."""
        if not isinstance(name, str):
            return None
        if name in self.known:
            return name
        text = squeezed(name)
        for spelt in self._spellings[: 3 if transformed else 2]:
            found = [known for known, factors in spelt.items() if _is_product(text, factors)]
            if len(found) > 1:
                raise ValueError(f"{name!r} could mean any of {listing(found, 30)}: name one")
            if found:
                return found[0]
        return None

    def unknown(self, name: object) -> ValueError:
        """The error for a name that the fit lacks."""
        return ValueError(f"the fit has no {name!r}; it has {listing([*self.known], 30)}")

    @cached_property
    def _spellings(self) -> list[dict[str, list[set[str]]]]:
        """From the strictest reading to the loosest, the ways to write each name's factors."""
        factors = {name: [Factor(name)] for name in self.known}
        for term, own in self._terms.items():
            factors[term] = list(map(Factor, split(term)))
            factors |= {name: found for name in own if (found := factors_with_levels(name, term))}
        return [
            {name: [factor.spellings(looseness) for factor in own] for name, own in factors.items()}
            for looseness in range(3)
        ]


def split(text: str, sign: str = ":") -> list[str]:
    """Split at a sign wherever it is outside brackets and quotes: by default, a term into factors.

    >>> split("trt:C(start, levels=['8:00', '9:00'])")
    ['trt', "C(start, levels=['8:00', '9:00'])"]
    """
    parts, depth = [""], 0
    for piece in re.findall(rf"`[^`]*`|{STRING}|.", text, re.DOTALL):
        depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
        if piece == sign and depth == 0:
            parts.append("")
        else:
            parts[-1] += piece
    return parts


def factors_with_levels(coefficient: str, term: str) -> list[Factor]:
    """Take the name of a coefficient apart. It gives no factors if it is not of this term."""
    codes = split(term)
    pattern = ":".join(rf"{re.escape(code)}(\[.*\])?" for code in codes)
    levels = re.fullmatch(pattern, coefficient, re.DOTALL)
    return list(map(Factor, codes, levels.groups(""))) if levels else []


def columns_of(design: Design) -> dict[str, tuple[str, ...]]:
    """Name the columns that each term reads, the terms that strata absorb among them."""
    names, terms = design._stand_ins, list(map(str, design._spec.formula))[1:]
    return {names.restore(term): names.read_by(term) for term in terms}


def is_factor(column: str, design: Design) -> bool:
    """Say whether some term takes a column's values as levels, by ``C(column)``."""
    start = f"C({design._stand_ins.stand_in(column)}"
    return any(
        code.startswith((f"{start})", f"{start},")) for code in factors_of(design._spec.formula)
    )


def columns_in(factor: str) -> tuple[str, ...]:
    """Name the columns that a call such as ``bs(age, df=4)`` reads, from its text alone."""
    is_call = re.fullmatch(r"[\w.`][^\s(]*\(.*\)", factor, re.DOTALL)
    return swap_names(factor, (), Names(), {})[1].columns if is_call else ()


def squeezed(text: str) -> str:
    """Remove from code the differences that do not change its meaning."""
    return re.sub(r"[\s`]", "", composed(text)).replace('"', "'")


def _is_product(text: str, factors: list[set[str]]) -> bool:
    """Say whether the text is these factors in some order, each in one of its spellings."""
    if len(factors) == 1:
        return text in factors[0]
    return any(
        _is_product(text[len(spelling) + 1 :], factors[:k] + factors[k + 1 :])
        for k, spellings in enumerate(factors)
        for spelling in spellings
        if text.startswith(f"{spelling}:")
    )
