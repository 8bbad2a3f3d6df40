"""From intervals between visits, each in some state, to episodes of one state."""

import warnings

import numpy as np
import pandas as pd

from jaxsurv.data import columns
from jaxsurv.data.follow_up import read_follow_up
from jaxsurv.data.messages import refuse
from jaxsurv.errors import DataError, DataWarning

_MADE = ("episode", "start", "stop", "length", "event")


def episodes_from_visits(
    data: pd.DataFrame,
    *,
    id: str,
    state: str,
    length: str | None = None,
    start: str | None = None,
    stop: str | None = None,
) -> pd.DataFrame:
    """Merge a subject's neighbouring intervals of equal state into episodes.

    A change of state is the event that ends an episode, so the last is censored. A subject with a
    missing value is left out whole, with a `DataWarning`.

    Parameters
    ----------
    data : DataFrame
        A row for each interval between two visits.
    id : str
        The column of subjects.
    state : str
        The column of states, such as whether adherence was above 95%.
    length : str, optional
        The column of the intervals' lengths, with each subject's rows in order.
    start, stop : str, optional
        In place of `length`, the columns of their ends, with rows in any order. Without `start`,
        each interval begins at the visit before it, and the first at 0.

    Returns
    -------
    DataFrame
        A row for each episode, with `id`, ``episode`` (1, 2, ...), ``start`` and ``stop`` from the
        subject's first visit, ``length``, ``event`` and `state`. It is ready for `gap_trend` with
        a formula such as ``"Gap(length, event) ~ episode * state"``.

    Examples
    --------
    >>> import jaxsurv as js
    >>> visits = pd.DataFrame({"id": 1, "days": [14, 28, 58, 60], "high": [0, 1, 1, 0]})
    >>> js.episodes_from_visits(visits, id="id", state="high", length="days")
       id  episode  start   stop  length  event  high
    0   1        1    0.0   14.0    14.0      1     0
    1   1        2   14.0  100.0    86.0      1     1
    2   1        3  100.0  160.0    60.0      0     0

    References
    ----------
    Liu, Huang, Chan and Chen (2023), Statistics in Biosciences 15, 455-474, section 4.
    """
    if (length is None) == (stop is None) or (start is not None and stop is None):
        raise ValueError("give either length=, or stop= with or without start=")
    data = columns.as_frame(data)
    times = [name for name in (length, start, stop) if name is not None]
    ids, states, *_ = (columns.column(data, name) for name in (id, state, *times))
    if id == state or {id, state} & set(_MADE):
        raise DataError(
            f"The id and the state must be two columns, with other names than {', '.join(_MADE)}, "
            "which the episodes need. Rename the column."
        )
    quoted = "".join(f"`{name}`, " for name in times)
    formula = f"{'Surv' if length is None else 'Gap'}({quoted}1) ~ 1"
    # Naming the state as the strata drops the subjects whose state is ever missing.
    table = read_follow_up(formula, data, id=id, strata=state)
    visits = table.intervals()
    visits.refuse(
        visits.delayed & ~visits.first,
        "An interval starts later than the one before it stops, so the state between is unknown",
        "Add a row for that time, or leave out the subject's later rows.",
    )
    position = table.position[visits.order]
    code = _codes(states.take(position))
    opens = np.flatnonzero(visits.first | (code != np.roll(code, 1)))

    lengths = pd.Series(np.add.reduceat(visits.length, opens))
    owner, first = visits.subject[opens], visits.first[opens]
    stops = lengths.groupby(owner).cumsum()
    for note in table.notes:
        warnings.warn(note, DataWarning, stacklevel=2)
    return pd.DataFrame(
        {
            id: ids.array.take(position[opens]),
            "episode": lengths.groupby(owner).cumcount() + 1,
            "start": stops.shift().mask(first, 0.0),
            "stop": stops,
            "length": lengths,
            "event": (~np.roll(first, -1)).astype(int),
            state: states.array.take(position[opens]),
        }
    )


def _codes(states: pd.Series) -> np.ndarray:
    """Number the states. A measurement in their place would make an episode of every visit."""
    if states.dtype.kind == "f":
        refuse(
            states.to_numpy(float) != states.to_numpy(float).round(),
            states.index,
            f"The state {states.name!r} holds fractions",
            f"Make categories of them first, as in data[{states.name!r}] > 0.95.",
        )
    coded = columns.categorical(states)
    columns.check_spelling(str(states.name), coded.categories)
    return coded.codes
