"""Put a fit's coefficients into words: ``C(dukes)[T.C]`` is the level C under the heading "dukes".

formulaic names a column by its factors, each with a suffix such as ``[T.C]``. The names are read
here together with the levels that the fit has kept. They are only ever parsed, and never evaluated.
"""

import ast
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxsurv.data.expressions import STAND_IN, Names, swap_names
from jaxsurv.data.rows import Rows
from jaxsurv.output.outline import Labels, Row
from jaxsurv.postfit.terms import columns_in, split, squeezed

# What a call is said to be, after the name of its first argument.
_CALLS = {"C": "", "I": "", "center": "centred", "scale": "per SD", "standardize": "per SD"}
_BASES = dict.fromkeys(["bs", "cr", "cs", "cc"], "spline") | {"poly": "polynomial"}
_CONTRASTS = {"S.": "sum contrasts", "H.": "Helmert contrasts", "D.": "difference contrasts"}
_COLUMNS = {"poly": "degree", "C": "contrast"}  # what each of several columns is called
_DEGREES = {".L": "linear", ".Q": "quadratic", ".C": "cubic"}
_TREATMENT = "T."


class Wording:
    """The caller's labels. Spaces, backticks and the kind of quotes in a name do not matter."""

    def __init__(self, labels: Labels) -> None:
        exact = {str(name): str(label) for name, label in (labels or {}).items()}
        self._labels = {squeezed(name): label for name, label in exact.items()} | exact

    def of(self, *names: str) -> str | None:
        """Give the label of the first of these names that has one."""
        spellings = (spelt for name in names for spelt in (name, squeezed(name)))
        return next((self._labels[spelt] for spelt in spellings if spelt in self._labels), None)

    def of_level(self, names: Sequence[str], *levels: str) -> str | None:
        """Give the label of a level, which is named as in ``sex[f]`` or ``sex[T.f]``."""
        suffixes = [f"[{mark}{level}]" for level in levels for mark in ("", _TREATMENT)]
        return self.of(*(name + suffix for name in names for suffix in suffixes))


@dataclass(frozen=True)
class Factor:
    """A factor of a term, such as ``C(sex)``."""

    code: str  # as it is in the names of the coefficients
    subject: str  # the code of what it is a function of, with stand-ins for the columns
    call: str  # the function, if it is one that has words of its own
    names: Names
    levels: tuple[str, ...]  # none if it is numeric, or if the fit has not kept its rows

    @classmethod
    def read(cls, code: str, names: Names, levels: Sequence[Hashable] = ()) -> "Factor":
        """Take apart some code that has stand-ins for its columns."""
        subject, call = code, ""
        match ast.parse(code, mode="eval").body:
            case ast.Call(func=ast.Name(id=name), args=[first, *others], keywords=keywords):
                if name in ("C", *_BASES) or (name in _CALLS and not others and not keywords):
                    subject, call = ast.unparse(first), name
        return cls(names.restore(code), subject, call, names, tuple(map(str, levels)))

    @property
    def aliases(self) -> tuple[str, ...]:
        """The names under which it is the same thing, such as ``C(sex)`` and ``sex``."""
        same = self.call in ("C", "I")
        return (self.code, self.names.restore(self.subject)) if same else (self.code,)

    def title(self, wording: Wording) -> str:
        if (label := wording.of(*self.aliases)) is not None:
            return label

        def column(match: re.Match[str]) -> str:
            name = self.names.columns[int(match[1])]
            return wording.of(name) or name

        code = re.sub(r"\bnp\.", "", self.subject)
        for key, (written, _) in self.names.functions.items():
            code = code.replace(key, written)
        text = wording.of(self.names.restore(self.subject)) or STAND_IN.sub(column, code)
        kind = (_CALLS | _BASES).get(self.call)
        return f"{text} ({kind})" if kind else text

    def level(self, level: str, wording: Wording) -> str:
        return wording.of_level(self.aliases, level) or level


class Part(NamedTuple):
    """What one factor contributes to a coefficient."""

    factor: Factor
    coding: str  # "T.", a key of _CONTRASTS, "within", "polynomial", "basis", or "" for a number
    level: str = ""

    @classmethod
    def read(cls, factor: Factor, suffix: str | None) -> "Part":
        if suffix is None:
            return cls(factor, "")
        mark, level = suffix[:2], suffix[2:]
        if mark in (_TREATMENT, *_CONTRASTS) and (level in factor.levels or not factor.levels):
            return cls(factor, mark, level)
        if factor.call == "C" and re.fullmatch(r"\.[LQC]|\^\d+", suffix):
            return cls(factor, "polynomial", _DEGREES.get(suffix, f"degree {suffix[1:]}"))
        # The columns of the caller's own contrasts are numbered, and so may look like levels.
        own = re.search(r"contr\.custom|\[\s*\[|\{", factor.code) and factor.call == "C"
        return cls(factor, "within" if suffix in factor.levels and not own else "basis", suffix)

    @property
    def contrasts(self) -> str:
        """The name of its contrasts, unless they compare each level with a reference."""
        return (_CONTRASTS | {"polynomial": "polynomial contrasts"}).get(self.coding, "")


class Naming:
    """The words for the coefficients of one fit. An old file may lack the `rows`."""

    def __init__(
        self,
        terms: Mapping[str, Sequence[str]],
        coefficients: Sequence[str],
        rows: Rows | None,
        labels: Labels,
    ) -> None:
        self._rows, self._wording = rows, Wording(labels)
        self._absorbed = () if rows is None else rows.design._absorbed
        covered = {name for own in terms.values() for name in own}
        self._terms = dict(terms) | {name: (name,) for name in coefficients if name not in covered}
        self._factors = {} if rows is None else dict(_factors_of(rows))

    def rows(self) -> list[Row]:
        """List a row for each coefficient and each reference level, term by term."""
        return [row for term, own in self._terms.items() for row in self._of_term(term, own)]

    def reworded(self, note: str) -> str:
        """Replace the names of coefficients that a note quotes."""
        absorbed = [row for term in self._factors for row in self._of_term(term, self._left(term))]
        rows = [*absorbed[::-1], *self.rows()]  # of two terms that fit a name, the first has it
        words = {repr(row.coefficient): f"'{row.in_full}'" for row in rows if row.coefficient}
        return re.sub("|".join(map(re.escape, words)), lambda match: words[match[0]], note)

    def _left(self, term: str) -> list[str]:
        """List the columns of a term that the strata have absorbed."""
        return [name for name in self._absorbed if _parts(self._factors[term], name)]

    def _of_term(self, term: str, coefficients: Sequence[str]) -> Iterator[Row]:
        wording = self._wording
        factors = self._factors.get(term) or list(map(_guessed, split(term)))
        parts = {name: _parts(factors, name) for name in coefficients}
        if not all(parts.values()):
            yield from (Row((name, ""), "", wording.of(name) or name, name) for name in parts)
            return

        every = [part for own in parts.values() for part in own]
        kinds = list(dict.fromkeys(part.contrasts for part in every if part.contrasts))
        references = {p.factor.code: self._reference(p.factor) for p in every if p.coding == "T."}
        if None in references.values():
            kinds.append("against the reference level")
        shortest = [factor.aliases[-1] for factor in factors]
        key = frozenset(shortest), frozenset(kinds)
        title = wording.of(term, ":".join(shortest), ":".join(shortest[::-1]))
        title = title or " × ".join(factor.title(wording) for factor in factors)
        title += f" ({', '.join(kinds)})" if kinds else ""

        if not any(part.coding for part in every):
            for name in coefficients:
                yield from self._of_number(name, factors, key, title)
        elif len(factors) == 1 and (reference := references.get(factors[0].code)) is not None:
            named = {own[0].level: name for name, own in parts.items()}
            for level in factors[0].levels:
                if level in named or level == reference:
                    text = factors[0].level(level, wording)
                    yield Row(((key, "levels"), level), title, text, named.get(level))
        else:
            for name, own in parts.items():
                # A factor that the name omits is at its reference level.
                omitted = (f for f in factors if all(part.factor != f for part in own))
                own += [Part(f, "within", at) for f in omitted if (at := references.get(f.code))]
                plain = frozenset(_words([part], references, Wording(None)) for part in own)
                text = wording.of(name) or _words(own, references, wording)
                # Two factors may have the same levels, so their order must not be lost.
                within = plain, frozenset((part.factor.aliases[-1], part.level) for part in own)
                yield Row(((key, "columns"), within), title, text, name)

    def _of_number(self, name: str, factors: list[Factor], key: Hashable, title: str) -> list[Row]:
        """Give it one row. A column of 0 and 1, or of booleans, has levels if they are labelled."""
        values = ("0", "False"), ("1", "True")
        no, yes = (self._wording.of_level(factors[0].aliases, *value) for value in values)
        if no and yes and len(factors) == 1 and self._is_binary(name):
            block = key, "levels"
            return [Row((block, "0"), title, no, None), Row((block, "1"), title, yes, name)]
        return [Row((key, ""), "", title, name)]

    def _is_binary(self, name: str) -> bool:
        if self._rows is None or name not in (names := self._rows.design.names):
            return False
        return bool(np.isin(self._rows.x[:, names.index(name)], (0, 1)).all())

    def _reference(self, factor: Factor) -> str | None:
        """Find the one level that has no column of treatment contrasts in any term."""
        coded = {
            part.level
            for term, factors in self._factors.items()
            for name in (*self._terms.get(term, ()), *self._absorbed)
            for part in _parts(factors, name)
            if part.factor.code == factor.code and part.coding == _TREATMENT
        }
        left = [level for level in factor.levels if level not in coded]
        return left[0] if len(left) == 1 else None


def _factors_of(rows: Rows) -> Iterator[tuple[str, list[Factor]]]:
    """Yield each term of the formula with its factors."""
    names, spec = rows.design._stand_ins, rows.design._spec
    levels = {code: state.get("categories", ()) for code, (_, state) in spec.encoder_state.items()}
    for term in list(spec.formula)[1:]:
        factors = [Factor.read(f.expr, names, levels.get(f.expr, ())) for f in term.factors]
        yield names.restore(str(term)), factors


def _guessed(code: str) -> Factor:
    """Read a factor from its name alone. What cannot be parsed is taken for a column."""
    if columns_in(code):
        try:
            factor = Factor.read(*swap_names(code, (), Names(), {}))
            if factor.code == code:
                return factor
        except SyntaxError:
            pass
    return Factor.read("_column0_", Names((code,)))


def _parts(factors: Sequence[Factor], name: str) -> list[Part]:
    """Take the name of a column apart. Without its main effects, a term may omit a factor there."""
    pattern = "".join(rf"(?:(?:^|:)({re.escape(f.code)})(?:\[(.*?)\])?)?" for f in factors)
    if not (match := re.fullmatch(pattern, name, re.DOTALL)):
        return []
    found = zip(factors, match.groups()[::2], match.groups()[1::2], strict=True)
    return [Part.read(factor, suffix) for factor, code, suffix in found if code]


def _words(parts: Sequence[Part], references: Mapping[str, str | None], wording: Wording) -> str:
    """Say which column of its term a coefficient is, as in "C (vs A), within male"."""
    compared, within = [], []
    for factor, coding, level in parts:
        text = factor.level(level, wording)
        if coding == "within":
            within.append(text)
        elif coding == "basis":
            compared.append(f"{_COLUMNS.get(factor.call, 'basis')} {level}")
        elif coding == _TREATMENT and (reference := references[factor.code]) is not None:
            compared.append(f"{text} (vs {factor.level(reference, wording)})")
        elif coding:
            compared.append(text)
    clauses = " × ".join(compared), within and f"within {' and '.join(within)}"
    return ", ".join(clause for clause in clauses if clause)
