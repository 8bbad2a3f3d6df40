"""The built-in estimators.

Every regression is one, under the name of its function, with its options and its signs: see
`estimator_of`. The classes in this file go further. They choose rows from the data of the papers'
designs, or report figures that the papers tabulate.
"""

from statistics import NormalDist
from typing import Any, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betainc
from pydantic import Field, create_model, model_validator

from jaxsurv import core
from jaxsurv.core.additive import MOST_NODES, NODES
from jaxsurv.core.recurrent.checks import select_models
from jaxsurv.core.trend import windows
from jaxsurv.data.times import gap_weights
from jaxsurv.models import additive, aft, huang_wang, recurrent, trend
from jaxsurv.models.catalogue import models
from jaxsurv.models.description import REQUIRED
from jaxsurv.models.histories import JointModel
from jaxsurv.models.regression import Regression
from jaxsurv.numerics.padding import ladder
from jaxsurv.options import MAX_RESAMPLES, RESAMPLING, check_gap_correlation
from jaxsurv.study.designs.liu import SimulatedPairs
from jaxsurv.study.designs.pan import KnownFrailty
from jaxsurv.study.parts import Design, Outcome, Selecting, all_rows, kept
from jaxsurv.study.visits import Visits

LEVEL = 0.05
# A fit without resampling is so quick that fewer sizes to compile are worth more padding.
_FEW_SIZES = (128, 256, 384, 640, 1024)


class ModelEstimator(Selecting):
    """A regression as an estimator. It fits the arrays of a design, so it names no columns."""

    description: ClassVar[type[Regression]]

    n_resamples: int = Field(200, ge=2, le=MAX_RESAMPLES)

    @model_validator(mode="after")
    def _check_options(self) -> Self:
        self.model()
        return self

    def model(self, **changes: Any) -> Regression:
        """Describe the model with these options, which checks them."""
        declared = self.description.options()
        columns: dict[str, Any] = {
            name: "" for name in declared if declared[name].default is REQUIRED
        }
        options = {name: value for name, value in self if name in declared and value is not None}
        return self.description(**columns | options | changes)

    def chunk_size(self) -> int:
        """Save more often if each resample is solved again, which can take seconds."""
        quick = None, "model", "sandwich", "martingale", "score-bootstrap"
        return 100 if self.model().variance in quick else 10

    def on_host(self) -> bool:
        """Run exact fits on the host, since they call the solver HiGHS."""
        return dict(self).get("method") == "exact"

    def truth(self, design: Design) -> dict[str, float]:
        """Take the true coefficients on this model's scale."""
        return design._truth_for(self.model())

    def select(self, data: Any, real: Any) -> Any:
        """Refuse data that the model's core does not take."""
        return _rows_of(data, real, getattr(core, self.description.takes))

    def fit(self, data: Any, key: Array) -> Outcome:
        """Fit, and count the resamples that failed. Of a joint model, report the recurrences."""
        joint = issubclass(self.description, JointModel)
        return _outcome(self.estimate(data, key), slice(data.x.shape[1] if joint else None))

    def estimate(self, sample: Any, key: Array, **changes: Any) -> core.Estimate:
        """Fit with some options changed. If the model leaves the variance open, the core picks."""
        model = self.model(**changes)
        return model.fit(sample, key=key, **model.values("variance", "n_resamples"))


def _check_data(data: Any, kinds: Any, wanted: str) -> None:
    """Refuse data that are not of these `kinds`, which `wanted` puts into words."""
    if not isinstance(data, kinds):
        raise ValueError(
            f"this estimator needs a design whose data are {wanted}, not {type(data).__name__}"
        )


def _rows_of(data: Any, real: Any, kind: type) -> Any:
    """Select all the `real` rows of a design's data, as this `kind` of input to the core."""
    if kind is core.Histories and isinstance(data, Visits):
        return data.select(real)
    if kind is core.CoxSample and isinstance(data, Visits):
        return data.intervals(real)
    _check_data(data, kind, f"a jaxsurv.core.{kind.__name__}")
    return all_rows(data, real)


def _outcome(found: core.Estimate, part: slice = slice(None), **statistics: Any) -> Outcome:
    if len(found.draws):
        statistics["failed_resamples"] = found.n_failed
    se = jnp.sqrt(jnp.diag(found.cov))
    return Outcome(found.coef[part], se[part], found.converged, statistics or None)


def estimator_of(description: type[Regression], *without: str) -> Any:
    """Make the estimator whose fields are a regression's options, except those in `without`."""
    # A study has its own seed, and a config cannot hold the objects that some options take.
    fields: dict[str, Any] = {
        name: (str if option.otherwise else kind, default)
        for name, (kind, default, option) in description.options().items()
        if not option.reads_data and name not in ("n_resamples", "seed", *without)
    }
    name = f"{description.__name__}Estimator"
    estimator = create_model(name, __base__=ModelEstimator, __module__=__name__, **fields)
    estimator.description = description
    return estimator


class RankAFT(estimator_of(aft.AFT, "solver", "dtype")):  # type: ignore[misc]
    """`jaxsurv.aft` on a choice of `rows`, for a design whose data are a `Sample` or `Visits`.

    "all" takes the rows as they are. The other two take the rows of a cluster for a subject's gaps
    in order: "first" keeps the first, and "gaps" keeps and weights them as `jaxsurv.gap_aft` does.
    """

    rows: Literal["all", "gaps", "first"] = "all"
    algorithm: Literal["pairs", "sorted"] = "pairs"

    @model_validator(mode="after")
    def _check_rows(self) -> Self:
        if self.rows == "gaps":
            check_gap_correlation(self.working_correlation)
        return self

    @property
    def corrected_since_format_1(self) -> bool:
        """The sigma points have changed, and the adaptive smoothing of all weights but Gehan's."""
        other_weight = self.rank_weight != "gehan" and self.smoothing == "adaptive"
        return other_weight or self.algorithm == "sorted" or self.method == "least-squares"

    def padded_size(self, rows: int) -> int:
        """Round up to one of a few sizes. The added rows have weight 0, and change nothing."""
        return ladder(rows) if self.model().variance in RESAMPLING else _one_of_few_sizes(rows)

    def select(self, data: Any, real: Any) -> core.Sample:
        """Fill in weights and clusters, so that padding has weight 0, and choose the rows."""
        if isinstance(data, Visits):
            if self.rows == "all":
                raise ValueError('for recurrent events, set rows = "gaps" or "first"')
            data = data.gaps()
        _check_data(data, core.Sample, "a jaxsurv.core.Sample")
        xp: Any = jnp if isinstance(data.event, jax.core.Tracer) else np
        row = xp.arange(len(data.event))
        weight = xp.ones(len(row)) if data.weight is None else xp.asarray(data.weight, float)
        label = row if data.cluster is None else xp.asarray(data.cluster)
        real = xp.broadcast_to(real, row.shape)
        label = xp.where(real, label, label.max(initial=0) + 1)
        # When the rows are sorted by their labels, those of a cluster begin at `opens`.
        order = xp.argsort(label, stable=True)
        opens = xp.searchsorted(label[order], label)
        first = order[opens] == row
        keep = first | (self.rows == "all")
        if self.rows == "gaps":
            keep, weight = gap_weights(weight, xp.asarray(data.event), label)
        cluster = xp.cumsum(first[order])[opens] - 1
        return kept(core.Sample(data.log_time, data.event, data.x, weight, cluster), real & keep)


def _one_of_few_sizes(rows: int) -> int:
    return next((size for size in _FEW_SIZES if size >= rows), ladder(rows))


class GapTrend(estimator_of(trend.GapTrend, "follow_up")):  # type: ignore[misc]
    """`jaxsurv.gap_trend` with one coefficient, for a design whose data are `SimulatedPairs`.

    It also reports the mean numbers of pairs, with comparability taken at the truth. ``t_cp`` is
    the coverage of the 95% t limits from the standard error, and ``rejected`` is how often the
    test for trend rejects at 5%.
    """

    def on_host(self) -> bool:
        """Stay on the device, since even the exact fit needs no linear program."""
        return False

    def chunk_size(self) -> int:
        """Save seldom, since even a fit with resampling is quick."""
        return 100

    def select(self, data: SimulatedPairs, real: Any) -> SimulatedPairs:
        """Keep the pairs that were seen, and pad them and their subjects to a few sizes."""
        _check_data(data, SimulatedPairs, "pairs of gaps, as those of 'liu' are")
        pairs = kept(data.pairs, data.pairs.weight > 0, _one_of_few_sizes)  # type: ignore[operator]
        return SimulatedPairs(pairs, data.truth, max(ladder(data.n_clusters), 128))

    def fit(self, data: SimulatedPairs, key: Array) -> Outcome:
        """Fit, test for a trend, and count the pairs."""
        found = self.estimate((data.pairs, data.n_clusters), key)
        t, df = ((found.coef - data.truth) / jnp.sqrt(jnp.diag(found.cov)))[0], found.details["df"]
        pairs = windows(data.pairs, self.comparability == "strong", data.n_clusters, float)
        return _outcome(
            found,
            mean_total_pairs=(pairs.weight > 0).sum(),
            mean_comparable_pairs=pairs.comparable(data.truth).sum(),
            t_cp=betainc(df / 2, 0.5, df / (df + t**2)) >= LEVEL,  # the two-sided p-value of t
            rejected=jnp.abs(found.details["test_z"][0]) > NormalDist().inv_cdf(1 - LEVEL / 2),
        )


class RecurrentAFT(estimator_of(recurrent.RecurrentAFT)):  # type: ignore[misc]
    """The recurrences' part of `jaxsurv.recurrent_aft`. The design may name the terminal model."""

    terminal_model: str | None = None
    n_resamples: int = Field(200, ge=3, le=MAX_RESAMPLES)

    def chunk_size(self) -> int:
        """Save more often if each resample is solved again, which can take seconds."""
        return 10 if self.variance in RESAMPLING else 50

    def select(self, data: Any, real: Any) -> dict[str, core.Histories]:
        """Put the histories under the name of their terminal model, since a key is not traced."""
        asked = data.terminal_model if isinstance(data, Visits) else "aft"
        return {self.terminal_model or asked: super().select(data, real)}

    def fit(self, data: dict[str, core.Histories], key: Array) -> Outcome:
        """Fit, and report the artificial censoring."""
        ((terminal_model, histories),) = data.items()
        found = self.estimate(histories, key, terminal_model=terminal_model)
        share = found.details["artificial_censoring"]
        return _outcome(found, slice(histories.x.shape[1]), artificial_censoring=share)


class HuangWang(estimator_of(huang_wang.HuangWang)):  # type: ignore[misc]
    """The recurrences' part of `jaxsurv.huang_wang`, with the sign of an AFT model."""

    variance: str = "sandwich"
    n_resamples: int = Field(200, ge=4, le=MAX_RESAMPLES)

    def chunk_size(self) -> int:
        """Save seldom, since even a fit with resampling is quick."""
        return 100

    def fit(self, data: core.Histories, key: Array) -> Outcome:
        """Fit both parts, and report minus the log rate ratios."""
        outcome = super().fit(data, key)
        return outcome._replace(coef=-outcome.coef)


class AdditiveHazards(estimator_of(additive.AdditiveHazards, "tau")):  # type: ignore[misc]
    """`jaxsurv.additive_hazards`, for any design whose data are an `AdditiveSample`.

    If the data are a `KnownFrailty`, `frailty` and `frailty_variance` default to the true ones.
    ``inverse_gaussian="shape"`` then holds fixed, in that family alone, the shape that goes with
    the variance at the true mean, as Pan, Liu and Wu do.
    """

    frailty: str | None = None
    frailty_variance: float | None = Field(None, gt=0)
    frailty_shape: float | None = Field(None, gt=0)
    inverse_gaussian: Literal["variance", "shape"] = "variance"
    nodes: int = Field(NODES, ge=2, le=MOST_NODES)

    @model_validator(mode="after")
    def _check_spread(self) -> Self:
        if self.frailty_variance and self.frailty_shape:
            raise ValueError("give frailty_variance or frailty_shape, not both")
        return self

    def select(self, data: Any, real: Any) -> Any:
        """Refuse data of another kind. Only a `KnownFrailty` has the mean that gives a shape."""
        plain = [core.AdditiveSample] if self.inverse_gaussian == "variance" else []
        kinds = KnownFrailty, *plain
        _check_data(data, kinds, " or ".join(kind.__name__ for kind in kinds))
        return all_rows(data, real)

    def fit(self, data: Any, key: Array) -> Outcome:
        """Fit. A mean that the data drive to 0 counts as a failure."""
        family, variance, shape = self.frailty, self.frailty_variance, self.frailty_shape
        if isinstance(data, KnownFrailty):
            family, variance = family or data.family, None if shape else variance or data.variance
            if family == "inverse-gaussian" and self.inverse_gaussian == "shape" and not shape:
                variance, shape = None, data.mean**3 / variance
            data = data.sample
        model = self.model(
            frailty=family or "gamma", frailty_variance=variance, frailty_shape=shape
        )
        settings = self.model_dump(include={"variance", "n_resamples", "nodes"})
        return _outcome(model.fit(data, key=key, **settings))


class RecurrentSelection(Selecting):
    """How often `jaxsurv.select_recurrent_model` picks each pair of models.

    Its statistics are the share of each choice, named "event/terminal", and of each rejection.
    """

    event_models: tuple[Literal["aft", "shift"], ...] = Field(("aft", "shift"), min_length=1)
    terminal_models: tuple[Literal["aft", "shift", "ph", "po"], ...] = Field(
        ("aft", "shift", "ph", "po"), min_length=1
    )
    kernel: Literal["logrank-gehan", "gehan", "logrank"] = "logrank-gehan"
    n_resamples: int = Field(400, ge=1, le=100_000)
    corrected_since_format_1: ClassVar[bool] = True  # its tests have changed

    def on_host(self) -> bool:
        """Run on the host, since the first choice decides which program runs next."""
        return True

    def chunk_size(self) -> int:
        """Save often, since a replicate takes most of a second."""
        return 10

    def truth(self, design: Design) -> dict[str, float]:
        """Return no parameters, since none are estimated."""
        return {}

    def select(self, data: Any, real: Any) -> core.Histories:
        """Take the subjects and their recurrences."""
        return _rows_of(data, real, core.Histories)

    def fit(self, data: core.Histories, key: Array) -> Outcome:
        """Choose the models. The replicate has failed if any candidate has."""
        candidates = self.event_models, self.terminal_models
        terminal, event = select_models(
            data, *candidates, key, self.n_resamples, kernel=self.kernel
        )
        figures = {
            f"{first}/{second}": float((first, second) == (event.best, terminal.best))
            for first in self.event_models
            for second in self.terminal_models
        }
        for part, names, choice in zip(
            ["recurrences", "terminal"], candidates, [event, terminal], strict=True
        ):
            for name in names:
                p = choice.checks[name].p_value if choice.checks else np.nan
                figures[f"rejects {part} {name}"] = float(np.heaviside(LEVEL - p, 1))
        return Outcome([], None, np.isfinite(list(figures.values())).all(), figures)


# "rank-aft" stands for `aft` and `gap_aft`, since arrays need its choice of rows.
ESTIMATORS: dict[str, type] = {
    "rank-aft": RankAFT,
    "gap-trend": GapTrend,
    "recurrent-aft": RecurrentAFT,
    "recurrent-selection": RecurrentSelection,
    "huang-wang": HuangWang,
    "additive-hazards": AdditiveHazards,
}
_DERIVED = {
    name: estimator_of(description)
    for function, description in models().items()
    if issubclass(description, Regression) and not issubclass(description, aft.RankModel)
    if (name := function.replace("_", "-")) not in ESTIMATORS
}
ESTIMATORS |= _DERIVED
# A worker finds a class by its name in this module.
globals().update({kind.__name__: kind for kind in _DERIVED.values()})
