"""Call the user's model, and judge its convergence as statsmodels does."""

from __future__ import annotations

import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from tidyboot.errors import FitError
from tidyboot.lazy import pd
from tidyboot.models.external.separation import refuse_separation
from tidyboot.support.silence import silenced_warnings

# statsmodels and patsy swap the process's warning filters as they work, and a family or
# covariance structure that the callable shares holds the state of the fit in progress.
_one_at_a_time = threading.RLock()
# To remove it in the user's own formula would give a factor a dummy for every level.
_WITHOUT_INTERCEPT = (
    "Remove it inside the callable, which keeps each factor's reference level, as in "
    "lambda f, d: ConditionalLogit.from_formula(f + ' - 1', d, groups='unit')."
)


@contextmanager
def statsmodels_at_work() -> Iterator[None]:
    """Keep other threads' fits waiting, and this one's warnings from the user."""
    # Imported first, because the import puts filters of its own in front of ours.
    import statsmodels.tools.sm_exceptions  # noqa: F401

    with _one_at_a_time, silenced_warnings(), np.errstate(all="ignore"):
        yield


def fit(
    function: Callable[..., Any], formula: str, data: pd.DataFrame, hint: str
) -> Any:
    """Return converged results; `hint` is the advice if the model raises."""
    from statsmodels.tools import sm_exceptions

    with silenced_warnings() as heard:
        made = None
        try:
            made = function(formula, data)
            results = _fitted(made)
        except Exception as error:
            refuse_separation(made, None, data)
            if "should not have an intercept" in str(error):
                hint = _WITHOUT_INTERCEPT
                if "cluster_draw" in data:
                    hint = hint.replace("'unit'", "'cluster_draw'")
            raise FitError(
                f"The model raised {type(error).__name__}: "
                f"{str(error).rstrip('.')}. {hint}"
            ) from error
    refuse_separation(getattr(results, "model", None), results, data)
    if sm_exceptions.PerfectSeparationWarning in heard:
        raise FitError(
            "The model did not converge, because of perfect separation: the predictors "
            "tell the response without error. Drop the term that does, or add data."
        )
    converged = _convergence_flag(results)
    if converged is None:
        # phreg and some others keep no flag, and only warn.
        alarms = sm_exceptions.ConvergenceWarning, sm_exceptions.IterationLimitWarning
        converged = heard.isdisjoint(alarms)
    if not converged:
        raise FitError(
            "The model did not converge. Look for a level in which the response never "
            "varies, or fit it inside the callable with more iterations, as in "
            "lambda f, d: smf.negativebinomial(f, d).fit(maxiter=500, disp=0)."
        )
    return results


def _fitted(made: Any) -> Any:
    if hasattr(made, "params") or not hasattr(made, "fit"):
        return made
    accepted = inspect.signature(made.fit).parameters
    options: dict[str, Any] = {"disp": 0} if "disp" in accepted else {}
    # Nelder-Mead, OrderedModel's default, runs out of steps with a handful of terms.
    if "method" in accepted and accepted["method"].default == "nm":
        options["method"] = "bfgs"
    return made.fit(**options)


def _convergence_flag(results: Any) -> bool | None:
    optimizer = getattr(results, "mle_retvals", None) or {}
    flags = [getattr(results, "converged", None), optimizer.get("converged")]
    known = [np.all(flag) for flag in flags if flag is not None]
    return all(known) if known else None
