"""Notice separation in a statsmodels model, which often just gives a huge estimate."""

from __future__ import annotations

from typing import Any

import numpy as np

from tidyboot.lazy import pd
from tidyboot.models.engine import Separation, SeparationError
from tidyboot.models.glm.families import infinite_ends
from tidyboot.models.glm.separation import separated_rows
from tidyboot.support.arrays import Floats

_SMALLEST_RESIDUAL = 1e-10  # A smaller one may be rounding, and so proves nothing.


def refuse_separation(model: Any, results: Any, data: pd.DataFrame) -> None:
    """Raise if a model of `data` is separated; `results` is None if its fit failed."""
    family = _family_of(model)
    # A penalty or a constraint may keep the estimates finite.
    is_penalised = type(results).__name__.startswith(("L1", "Regularized"))
    if family is None or is_penalised or hasattr(results, "constraints"):
        return
    X, y = np.asarray(model.exog, np.float64), np.asarray(model.endog, np.float64)
    if y.ndim != 1 or not (signs := infinite_ends(family, y)).any():
        return
    if results is not None and _has_overlap(
        X, signs, y - np.asarray(results.predict())
    ):
        return
    if (rows := separated_rows(X, signs)).any():
        labels = getattr(model.data, "row_labels", None)
        raise SeparationError(
            "The model did not converge, because of perfect separation: the predictors "
            "tell some responses without error. Drop the term that does, or add data.",
            Separation(rows, signs) if data.index.equals(labels) else None,
        )


def _family_of(model: Any) -> Any:
    """Return a family with the model's range of means, or None if it is not known."""
    from statsmodels.discrete import discrete_model as discrete
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_estimating_equations import GEE
    from statsmodels.genmod.generalized_linear_model import GLM

    # Exact types, since a subclass may add a penalty.
    kind = type(model)
    if kind in (GLM, GEE):
        return model.family
    if kind in (discrete.Logit, discrete.Probit):
        return families.Binomial()
    counts = discrete.Poisson, discrete.NegativeBinomial, discrete.NegativeBinomialP
    return (
        families.Poisson() if kind in (*counts, discrete.GeneralizedPoisson) else None
    )


def _has_overlap(X: Floats, signs: Floats, residuals: Floats) -> bool:
    """Try to rule out separation without a linear program.

    There is none if some vector with the given signs is orthogonal to X. The residuals
    of a regular fit nearly are, and keep their signs when they are made exactly so.
    """
    sizes = np.where(signs == 0, 1, np.abs(residuals))
    if not (np.isfinite(residuals).all() and sizes.min() > _SMALLEST_RESIDUAL):
        return False
    roots = np.sqrt(sizes)
    target = np.where(signs == 0, residuals, signs * roots)
    Q = np.linalg.qr(X * roots[:, None])[0]
    return bool((np.abs(Q @ (target @ Q)) < roots / 2)[signs != 0].all())
