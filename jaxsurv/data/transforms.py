"""The functions that a formula may call: formulaic's, with two replaced and two added."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, C

from jaxsurv.data.columns import categorical
from jaxsurv.data.limits import check_coefficients
from jaxsurv.data.messages import listing


def categories(data: Any, *args: Any, levels: Iterable[Any] | None = None, **options: Any) -> Any:
    """formulaic's ``C``, but a level with no rows gets no term and an unlisted one is an error."""
    values = categorical(pd.Series(data))
    if levels is not None:
        levels = list(levels)
        if unlisted := [level for level in values.categories if level not in levels]:
            raise ValueError(f"`levels` leaves out {listing(unlisted)}")
        values = values.set_categories([level for level in levels if level in values.categories])
    check_coefficients(len(values.categories) - 1)
    return C(pd.Series(values), *args, **options)


FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    "C": categories,
    "exp10": lambda x: np.power(10.0, x),  # formulaic 1.2's is x ** 10
    "pd": pd,
    "sqrt": np.sqrt,
}
