"""The test that some coefficients are the same in several fits, which may share clusters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.linalg import block_diag

from jaxsurv.postfit import hypotheses
from jaxsurv.postfit.hypotheses import WaldTest

_LIBERAL = 0.075  # the true level of a test at 5% above which it is doubted
_NO_TEST = WaldTest(np.nan, 0, np.nan)


def interaction_test(fits: Sequence[Any], chosen: Sequence[str]) -> tuple[WaldTest, str]:
    r"""Test by Wald that the `chosen` coefficients are equal in all fits, and word any doubt.

    Each fit keeps its own covariance. That between the fits g and h is
    :math:`\sum_i u_{gi} u_{hi}^\top`, where :math:`u_{gi}` is the influence of cluster i on fit g,
    or 0 if it has no rows there (Wei, Lin and Weissfeld, 1989). The doubt ends a sentence.
    """
    if len(fits) < 2:
        return _NO_TEST, "needs two subgroups with an estimate."
    coef = np.concatenate([fit.coef[chosen] for fit in fits])
    blocks = [fit.cov.loc[chosen, chosen].to_numpy() for fit in fits]
    influences = [fit.influence(corrected=True)[chosen] for fit in fits if _has_influence(fit)]
    clusters = [fit._influence.index for fit in fits]
    cov, influence = block_diag(*blocks), None
    if len(influences) == len(fits) and np.isfinite(cov).all():
        scaled = list(map(_with_covariance, influences, blocks))
        influence = pd.concat(scaled, axis=1, sort=False).fillna(0).to_numpy()
        cov = influence.T @ influence
    elif clusters[0].append(clusters[1:]).has_duplicates:
        return _NO_TEST, (
            "cannot be made: clusters lie in several subgroups, and these fits have no influences "
            "to link them. With a frailty, put the interaction in the formula and use wald_test."
        )

    differences = np.kron(np.diff(np.eye(len(fits)), axis=0), np.eye(len(chosen)))
    df = min(fit.df for fit in fits)
    test = hypotheses.wald_test(differences @ coef, differences @ cov @ differences.T, df)
    if np.isnan(test.p):
        return test, "cannot be made: too few clusters bear on the differences."
    if influence is None or test.df == 1 or fits[0].options["variance"] == "model":
        return test, ""
    n_draws = min(len(fit.draws) - fit.n_failed for fit in fits)
    level = hypotheses.wald_level(influence @ differences.T, df, n_draws)
    return test, (level > _LIBERAL) * (
        f"has too few subjects for its {test.df} degrees of freedom: at the 5% level it would "
        f"reject some {level:.0%} of true hypotheses, or more. Merge the small subgroups."
    )


def _has_influence(fit: Any) -> bool:
    return bool(np.isfinite(fit._influence.to_numpy()).all())


def _with_covariance(influence: pd.DataFrame, cov: NDArray) -> pd.DataFrame:
    """Rescale influences so that their sum of squares is `cov`, as under the sandwich it is."""
    se = np.sqrt(np.diag(cov))
    left, _, right = np.linalg.svd(influence.to_numpy() / se, full_matrices=False)
    size, axes = np.linalg.eigh(cov / np.outer(se, se))
    root = axes * np.sqrt(size.clip(0)) @ axes.T
    return pd.DataFrame(left @ right @ root * se, influence.index)
