"""What any regression may have to tell its user, in terms of the data."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from jaxsurv.core import Estimate
from jaxsurv.data.messages import count, listing
from jaxsurv.data.rows import Rows
from jaxsurv.errors import DataError, DataWarning
from jaxsurv.models.support import clusters_by_design, clusters_by_influence, events_behind

FEW_EVENTS = 5
# Effective numbers of clusters, below which the sandwich's 95% limits cover under 92%.
FEW_BY_DESIGN, FEW_BY_INFLUENCE = 20, 4
FEW_DRAWS = 50


def check_enough_clusters(rows: Rows) -> None:
    """Refuse a sandwich that would be singular."""
    p, n = rows.x.shape[1], len(rows.cluster_ids)
    if n <= p:
        raise DataError(
            f"The variance of {count(p, 'coefficient')} needs more than "
            f"{count(n, 'independent subject')} or clusters. Use fewer terms or finer clusters."
        )


def why_infinite(rows: Rows) -> str:
    """The message for an estimate that is infinite, as the events do not vary in some term."""
    x = rows.x[rows.event]
    x = (x - x.mean(axis=0)) / rows.x.std(axis=0)
    variance, axes = np.linalg.eigh((x * rows.weight[rows.event, None]).T @ x)
    flat = axes[:, variance <= max(variance[0], 1e-10 * rows.weight[rows.event].sum())]
    return (
        f"The estimate for {involved(rows, np.linalg.norm(flat, axis=1))} is infinite, or rests "
        f"on censored rows alone: the {count(rows.event.sum(), 'event')} do not vary in it, as "
        "when a group has none. The fit's numbers are NaN. Merge that group with another, or "
        "leave out its rows or the term."
    )


def thin_support(
    rows: Rows,
    found: Estimate,
    variance: str,
    events: NDArray | None = None,
    least: float = FEW_BY_DESIGN,
) -> Iterator[Warning]:
    """Warn of the coefficients of a converged fit that rest on too little for their limits to hold.

    By default the `events` are those of the rows. `least` is as in `few_clusters`.
    """
    if variance != "model" and (lone := list(lone_clusters(rows))):
        yield from lone
        return
    events = rows.event * 1.0 if events is None else events
    if (few_events := events_behind(rows.x, events) < FEW_EVENTS).any():
        yield DataWarning(
            f"The effect of {involved(rows, few_events)} rests on fewer than {FEW_EVENTS} events, "
            "as when a group that it compares has so few. Its limits and p-value may be far off, "
            "whatever the variance. Merge that group with another, or use fewer terms."
        )
    yield from few_clusters(rows, found, variance, ~few_events, least)


def few_clusters(
    rows: Rows,
    found: Estimate,
    variance: str,
    among: NDArray | bool = True,
    least: float = FEW_BY_DESIGN,
) -> Iterator[Warning]:
    """Warn where a robust variance is too small: it rests on under `least` clusters."""
    if variance in ("model", "jackknife"):
        return
    planned = clusters_by_design(rows.x, rows.weight, rows.cluster, _share_of_spell(rows))
    seen = clusters_by_influence(np.asarray(found.influence))
    number = np.where(seen < FEW_BY_INFLUENCE, np.minimum(planned, seen), planned)
    if (few := among & (number < least)).any():
        yield DataWarning(
            f"The effect of {involved(rows, few)} rests on the equivalent of only "
            f"{int(number[few].min())} of the {len(rows.cluster_ids):,} subjects or clusters, so "
            "its limits tend to be too narrow. That comes of few or unequal clusters, unequal "
            "weights, or rare values. Use variance='jackknife'."
        )


def _share_of_spell(rows: Rows) -> NDArray | float:
    """A subject's follow-up counts as one row for each event, however often it has been cut."""
    if (subject := getattr(rows, "subject", None)) is None:
        return 1.0
    size = np.bincount(subject)
    return (np.minimum(np.bincount(subject, rows.event) + 1, size) / size)[subject]


def lone_clusters(rows: Rows) -> Iterator[Warning]:
    """A cluster of leverage 1 is fitted exactly, so no variance can be estimated from it."""
    for cluster, share, loading in rows.heavy_clusters:
        if share >= 1 - 1e-8:
            yield DataWarning(
                f"The effect of {involved(rows, loading)} rests on one subject or cluster, "
                f"{listing(rows.cluster_ids[[cluster]])}, so its standard error is too small. "
                "Merge that group with another, or leave it out."
            )


def involved(rows: Rows, loading: NDArray) -> str:
    """The names of the coefficients that take part in a direction."""
    return listing(np.array(rows.design.names)[loading > 1e-4 * loading.max()], 10)


def wild_draws(rows: Rows, draws: NDArray, *, terminal: bool = False) -> Iterator[Warning]:
    """Warn where a few draws lift the standard deviation far above what the quartiles imply."""
    if len(draws := draws[np.isfinite(draws).all(axis=1)]) < FEW_DRAWS:
        return
    low, middle, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
    limit = max(1.5, 1 + 7 / np.sqrt(len(draws)))  # the quartiles of few draws are erratic
    wide = draws.std(axis=0) > limit * (high - low) / 1.349
    # Draws that stick to tied times have close quartiles too, but no far tail. The farthest
    # twentieth of normal draws has 28% of their squares.
    squares = np.sort((draws - middle) ** 2, axis=0)
    tail = squares[-len(draws) // 20 :].sum(axis=0) > squares.sum(axis=0) / 2
    if (wild := wide & tail).any():
        model, result = (" in the terminal model", "terminal.") if terminal else ("", "")
        yield DataWarning(
            "A few resamples have roots far from the others, and they inflate the standard error "
            f"of {involved(rows, wild)}{model}. They move {result}conf_int(kind='percentile') less."
        )
