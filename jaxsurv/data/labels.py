"""Numbers with value labels, as Stata and SPSS keep them."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd


class Label(str):
    """A level that knows its code. As a category it outlives filters, merges and renaming."""

    code: float


def labelled(codes: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """A factor in the order of its codes if every value has a label, and otherwise the numbers."""
    position, present = pd.factorize(codes, sort=True)
    texts = [labels.get(code, "").strip() for code in present.tolist()]
    if not texts or not all(texts):
        return codes
    levels, uses = [], Counter(texts)
    for code, text in zip(present.tolist(), texts, strict=True):
        levels.append(Label(text if uses[text] == 1 else f"{text} ({code:.15g})"))
        levels[-1].code = code
    factor = pd.Categorical.from_codes(position, pd.Index(levels, dtype=object), ordered=True)
    return pd.Series(factor, codes.index, name=codes.name)


def has_codes(values: pd.Series) -> bool:
    """Whether a column is a factor that `labelled` made."""
    is_factor = isinstance(values.dtype, pd.CategoricalDtype)
    return is_factor and all(isinstance(level, Label) for level in values.cat.categories)


def as_codes(values: pd.Series) -> pd.Series:
    """The codes of a factor that has them; any other column as it is."""
    if not has_codes(values):
        return values
    return values.cat.rename_categories([level.code for level in values.cat.categories]).astype(
        float
    )
