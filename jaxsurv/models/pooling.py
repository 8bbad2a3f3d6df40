"""Rubin's rules, for fits of one model to several imputations of a data set."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import fdtrc

from jaxsurv.data.messages import count, listing
from jaxsurv.errors import DataError
from jaxsurv.models.result import Result, saved
from jaxsurv.options import check_choice
from jaxsurv.output.tables import Report
from jaxsurv.postfit import contrasts
from jaxsurv.postfit.hypotheses import WaldTest, quadratic_form
from jaxsurv.postfit.terms import squeezed

# Options that may differ between the fits, as they do not change what is estimated.
_INCIDENTAL = ("algorithm", "seed", "n_resamples", "variance")
_COUNTS = ("n_rows", "n_subjects", "n_events", "n_dropped")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PooledResult(Result):
    """What `pool` returns. Its tables, contrasts, effects and Wald tests follow Rubin's rules.

    Each coefficient and each contrast has degrees of freedom of its own, and `df` is the least of
    the coefficients'. The counts are means over the imputations. What needs the rows of one fit,
    such as a score test, is refused.

    Attributes
    ----------
    n_imputations : int
    terminal : PooledResult or None
        For a joint model, the pooled model of the terminal event.
    """

    n_imputations: int
    terminal: PooledResult | None = None

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return the columns of any fit, with df and fmi, the fraction of missing information."""
        return self._combined(np.eye(len(self.coef)), level).set_axis(self.coef.index)

    def conf_int(self, level: float = 0.95, *, kind: str = "wald") -> pd.DataFrame:
        """Give t limits, on each coefficient's own degrees of freedom."""
        check_choice("kind", kind, ["wald"])
        return self.to_frame(level)[["lower", "upper"]]

    def predict(self, newdata: pd.DataFrame | None = None) -> pd.Series:
        """Give x'β for new rows."""
        return super().predict(newdata) if newdata is not None else _refuse("fitted rows")

    def score_test(self, terms: contrasts.Spec | None = None) -> NoReturn:
        """Refuse, as only the estimates are pooled. Use `wald_test`."""
        _refuse("score test")

    def concordance(self, data: pd.DataFrame | None = None) -> NoReturn:
        """Refuse, as each imputation has its own."""
        _refuse("concordance")

    def influence(self, *, corrected: bool = False) -> NoReturn:
        """Refuse, as each imputation has its own."""
        _refuse("influences")

    def summary(self, *args: Any, **options: Any) -> Report:
        """Show the pooled table and, for a joint model, that of the terminal event."""
        report = super().summary(*args, **options)
        return report._then(self.terminal.summary(*args, **options)) if self.terminal else report

    @property
    def _curve(self) -> NoReturn:
        _refuse("curves")

    def _score_process(self) -> NoReturn:
        _refuse("check")

    def _z_and_p(self) -> tuple[pd.Series, pd.Series]:
        table = self.to_frame()
        return table["z"], table["p"]

    def _combined(self, matrix: NDArray, level: float) -> pd.DataFrame:
        coef, cov = self.coef.to_numpy(), self.cov.to_numpy()
        share = contrasts.variances(matrix, self._kept["added"]) / contrasts.variances(matrix, cov)
        df = _barnard_rubin(share, self.n_imputations, self._kept["complete_df"])
        table = contrasts.wald_table(matrix, coef, cov, df, level)
        return table.assign(df=df, fmi=share + (1 - share) * 2 / (df + 3))

    def _wald(self, matrix: NDArray) -> tuple[WaldTest, Warning | None]:
        r"""Li, Raghunathan and Rubin's test, which for one row is the table's.

        A few imputations cannot estimate a whole matrix B, so it takes the total covariance as
        (1 + r) W, where r is the mean eigenvalue of :math:`(1 + 1/m) B W^{-1}`.
        """
        matrix, m = contrasts.independent(matrix, self.se.to_numpy()), self.n_imputations
        within, added = (matrix @ self._kept[name] @ matrix.T for name in ("within", "added"))
        k, statistic = len(matrix), quadratic_form(matrix @ self.coef.to_numpy(), within)
        if np.isnan(statistic):
            return WaldTest(np.nan, k, np.nan), None
        r, t = float(np.trace(np.linalg.solve(within, added))) / k, k * (m - 1)
        with np.errstate(divide="ignore", over="ignore"):
            odds = 1 / np.float64(r)
            large = t * (1 + 1 / k) * (1 + odds) ** 2 / 2
            if k > 1 and t > 4:
                large = 4 + (t - 4) * (1 + (1 - 2 / t) * odds) ** 2
        df = 1 / (1 / large + 1 / _observed_df(r / (1 + r), self._kept["complete_df"]))
        statistic /= 1 + r
        return WaldTest(statistic, k, float(fdtrc(k, df, statistic / k))), None

    def _score(self, matrix: NDArray) -> NoReturn:
        _refuse("score test")


def pool(fits: Iterable[Result] | Mapping[Any, Result]) -> PooledResult:
    r"""Combine the fits of one model to m imputations of a data set, by Rubin's rules.

    .. math:: \bar\beta = \frac1m \sum_k \hat\beta_k, \qquad T = W + (1 + 1/m) B

    W is the mean of the fits' covariances, and B is the covariance of their estimates. Limits and
    tests use Barnard and Rubin's degrees of freedom. Those of the complete data are the number of
    events or of subjects, whichever is less, minus that of the coefficients; or the fits' own `df`,
    if that is less still.

    Parameters
    ----------
    fits : list or dict of results
        Two or more, with the same formula and options.

    Raises
    ------
    ValueError
        If a fit has not converged, or the coefficients do not mean the same in all, as when a
        spline has placed its knots by the imputed values.

    Examples
    --------
    >>> import numpy as np
    >>> import jaxsurv as js
    >>> kidney, random = js.datasets.load("kidney"), np.random.default_rng(0)
    >>> lost = kidney.index < 10
    >>> ages = (kidney.age.mask(lost, random.choice(kidney.age, 76)) for _ in range(5))
    >>> fits = [js.cox("Surv(time, event) ~ age + sex", kidney.assign(age=age)) for age in ages]
    >>> list(js.pool(fits).to_frame())
    ['coef', 'se', 'z', 'p', 'lower', 'upper', 'df', 'fmi']

    References
    ----------
    Rubin (1987), Multiple Imputation for Nonresponse in Surveys.
    Barnard and Rubin (1999), Biometrika 86, 948-955.
    Li, Raghunathan and Rubin (1991), Journal of the American Statistical Association 86, 1065-1073.
    """
    several = fits.values() if isinstance(fits, Mapping) else fits
    listed = list(several) if isinstance(several, Iterable) else []
    if len(listed) < 2 or not all(
        isinstance(fit, Result) and not isinstance(fit, PooledResult) for fit in listed
    ):
        raise ValueError("fits must be a list of two or more regressions, one for each imputation")
    for number, fit in enumerate(listed, 1):
        if problem := _why_unusable(fit) or _difference(fit, listed[0]):
            raise ValueError(f"cannot pool fit {number}: {problem}")
    return _pooled(listed)


def _pooled(fits: list[Result]) -> PooledResult:
    first, m = fits[0], len(fits)
    coefs, names = np.array([fit.coef for fit in fits]), first.coef.index
    within = np.mean([fit.cov.to_numpy() for fit in fits], axis=0)
    added = (1 + 1 / m) * np.atleast_2d(np.cov(coefs.T))
    own_df = (min(fit.df, min(fit.n_events, fit.n_subjects) - len(names)) for fit in fits)
    complete_df = float(max(min(own_df), 1))
    df = _barnard_rubin(np.diag(added) / np.diag(within + added), m, complete_df)
    shared = (k for k in first.options if all(_same_option(fit, first, k) for fit in fits))
    counts: dict[str, Any] = {
        name: round(sum(getattr(fit, name) for fit in fits) / m) for name in _COUNTS
    }
    parts = [part for fit in fits if (part := getattr(fit, "terminal", None)) is not None]
    return PooledResult(
        model=first.model,
        formula=first.formula,
        options={name: first.options[name] for name in shared},
        coef=pd.Series(coefs.mean(axis=0), names, name="coef"),
        cov=pd.DataFrame(within + added, names, names),
        converged=True,
        iterations=max(fit.iterations for fit in fits),
        **counts,
        draws=first.draws.iloc[:0],
        notes=tuple(_notes(fits)),
        details={},
        df=float(df.min()),
        n_imputations=m,
        terminal=_pooled(parts) if parts else None,
        _title=f"{first._title}, pooled over {m} imputations",
        _ratio=first._ratio,
        _terms=first._terms,
        _rows=first._rows,  # for their design, and for the values along which effects are shown
        _influence=first._influence.iloc[:0],
        _kept={"within": within, "added": added, "complete_df": complete_df},
    )


def _barnard_rubin(share: NDArray, m: int, complete_df: float) -> NDArray[np.float64]:
    """The degrees of freedom, given the `share` of a variance that the imputations add."""
    return 1 / (share**2 / (m - 1) + 1 / _observed_df(share, complete_df))


def _observed_df(share: Any, complete_df: float) -> Any:
    return (1 - share) * complete_df * (complete_df + 1) / (complete_df + 3)


def _notes(fits: list[Result]) -> Iterator[str]:
    """Give each kind of note once. Notes are of one kind if they differ only in their numbers."""
    kinds: dict[str, dict[int, str]] = {}
    for number, fit in enumerate(fits, 1):
        for note in fit.notes:
            kinds.setdefault(re.sub(r"\b\d[\d.,e+-]*", "", note), {}).setdefault(number, note)
    for notes in kinds.values():
        number, note = next(iter(notes.items()))
        others = f", and likewise in {count(len(notes) - 1, 'other')}" * (len(notes) > 1)
        is_shared = list(notes.values()) == [note] * len(fits)
        yield note if is_shared else f"In fit {number}{others}: {note}"
    if all(fit.coef.equals(fits[0].coef) for fit in fits):
        yield "All the fits have the same estimates, so no imputed value has entered them."


def _why_unusable(fit: Result) -> str | None:
    if not (fit.converged and np.isfinite(fit.cov.to_numpy()).all()):
        return "it did not converge or has no covariance, and leaving it out would bias the others"
    return fit._why_not_wald()


def _difference(fit: Result, first: Result) -> str | None:
    """Say why a fit's coefficients do not mean what those of the first do, if they do not."""
    if (fit.model, type(fit), fit._ratio) != (first.model, type(first), first._ratio):
        return f"it is of another model than the first ({fit._title}; {first._title})"
    if squeezed(fit.formula) != squeezed(first.formula):
        return f"its formula is {fit.formula!r}, and that of the first is {first.formula!r}"
    names = (name for name in fit.options | first.options if name not in _INCIDENTAL)
    differing = [name for name in names if not _same_option(fit, first, name)]
    if fit._columns is not None and first._columns is not None:
        own, other = fit._columns, first._columns
        differing += [name for name in own | other if own.get(name) != other.get(name)]
    if differing:
        return f"it differs from the first in the option {differing[0]!r}"
    if not fit.coef.index.equals(first.coef.index):
        return (
            f"its coefficients are {listing(fit.coef.index, 20)}, and those of the first are "
            f"{listing(first.coef.index, 20)}. Merge a level that some imputations lack"
        )
    if term := _coded_otherwise(fit, first):
        return (
            f"{term} is not coded as in the first, so its coefficients mean something else. Fix "
            "what the formula learns from the data: give a spline its knots, lower_bound and "
            "upper_bound, write I(x - 50) for center(x), and give a factor the same levels"
        )
    return None


def _coded_otherwise(fit: Result, first: Result) -> str | None:
    """Code a fit's rows by the design of the first, and name a term that comes out otherwise.

    A shift by a constant does not count, as it changes no coefficient.
    """
    own, data = fit._fitted_x(), saved(fit._rows).variables()
    try:
        change = saved(first._rows).design.matrix(data) - own
    except DataError as error:  # such as a value beyond the first fit's outer knots
        return f"a term ({str(error).partition('. ')[0]})"
    differs = fit.coef.index[np.ptp(change, axis=0) > 1e-9 * np.ptp(own, axis=0)]
    return next((repr(term) for term, own in fit._terms.items() if differs.isin(own).any()), None)


def _same_option(fit: Result, first: Result, name: str) -> bool:
    return np.array_equal(np.array(fit.options.get(name)), np.array(first.options.get(name)))


def _refuse(what: str) -> NoReturn:
    raise ValueError(f"a pooled fit has no {what}: use the fit of each imputation")
