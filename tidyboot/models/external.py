"""Any statsmodels model, given as a callable and run on each resample's rows."""

import inspect
import keyword
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from tidyboot.errors import FitError, InputError
from tidyboot.models.estimates import Estimates
from tidyboot.models.solver import Model, Problem, Solver
from tidyboot.support.arrays import Floats

_WARNINGS_OF_FAILURE = ("ConvergenceWarning", "PerfectSeparationWarning")


@dataclass(frozen=True)
class External(Model):
    """A callable `(formula, data)` that returns a statsmodels model or its results."""

    function: Callable[[str, pd.DataFrame], Any]
    runs_python: ClassVar[bool] = True
    batch_cells: ClassVar[int] = 0
    fewest_in_batch: ClassVar[int] = 8

    def solver(self, problem: Problem) -> "ExternalSolver":
        if (problem.sample.weights != 1).any() or problem.sample.offset.any():
            raise InputError(
                "A model given as a callable cannot take `weights`, an offset() or "
                "Bayesian resamples. Read weights and offsets from the frame inside "
                "it, as in lambda f, d: smf.wls(f, d, weights=d['w']), and use "
                "method='case'."
            )
        return ExternalSolver(problem, self.function)

    def outputs(self, problem: Problem) -> Sequence[str]:
        return self.solver(problem).parameter_names()


class ExternalSolver(Solver):
    """Hands over the finished design columns, so every resample codes them alike."""

    def __init__(self, problem: Problem, function: Callable[..., Any]) -> None:
        super().__init__(problem)
        self._function = function
        self._aliases = [
            _plain_name(term, f"term_{j}_") for j, term in enumerate(problem.terms)
        ]

    def parameter_names(self) -> list[str]:
        """List the design's terms that the model reports, then its own parameters."""
        return list(self._by_term(self._run().params))

    def _fit_original(self) -> Estimates:
        results = self._run()
        estimates = Estimates.missing(1, self.problem.width)
        estimable = ~np.isnan(self.readout).any(axis=1)
        if self.problem.combinations is not None:
            predicted = results.predict(self._columns(self.combinations))
            estimates.estimate[0] = np.where(estimable, _one_each(predicted), np.nan)
            return estimates
        lost = set(np.array(self.problem.terms)[~estimable])
        values = self._by_term(results.params)
        errors = self._by_term(getattr(results, "bse", pd.Series()))
        for position, name in enumerate(self.problem.parameters or self.problem.terms):
            if name not in lost:
                estimates.estimate[0, position] = values.get(name, np.nan)
                estimates.std_error[0, position] = errors.get(name, np.nan)
        uses_t = getattr(results, "use_t", False)
        estimates.df[:] = results.df_resid if uses_t else np.inf
        return estimates

    def _columns(self, X: Floats) -> pd.DataFrame:
        kept = self.basis.columns[int(self._has_intercept) :]
        return pd.DataFrame(
            {self._aliases[j]: X[:, j] for j in kept}, index=range(len(X))
        )

    @property
    def _has_intercept(self) -> bool:
        return self.problem.terms[0] == "Intercept"

    def _run(self) -> Any:
        assert self.sample.frame is not None
        columns = self._columns(self.sample.X)
        response = _plain_name(self.problem.response, "response_")
        right = [*([] if self._has_intercept else ["0"]), *columns] or ["1"]
        data = self.sample.frame.to_pandas()
        data[[response, *columns]] = np.column_stack([self.sample.y, columns])
        if self.problem.clusters is not None:
            data["cluster_draw"] = self.problem.clusters + 1
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                results = _fitted(
                    self._function(f"{response} ~ {' + '.join(right)}", data)
                )
                # Standard errors are computed on first use, which may warn too.
                getattr(results, "bse", None)
            except Exception as error:
                raise FitError(
                    f"The model raised {type(error).__name__}: {error}. It is called "
                    "as model(formula, data); give it other arguments through a "
                    "function, as in lambda f, d: smf.mixedlm(f, d, groups='school')."
                ) from error
        if not isinstance(getattr(results, "params", None), pd.Series):
            raise InputError(
                f"The `model` callable returned a {type(results).__name__}. It must "
                "return a statsmodels model or results with one named value for each "
                "parameter, as statsmodels.formula.api.rlm does."
            )
        for warning in caught:
            failed = warning.category.__name__ in _WARNINGS_OF_FAILURE
            # A mixed model's variance of zero is an estimate, not a failure.
            if failed and "on the boundary" not in str(warning.message):
                raise FitError(f"The model did not converge: {warning.message}")
        if not getattr(results, "converged", True):
            raise FitError("The model did not converge. Allow it more iterations.")
        if "cluster_draw" in data:
            _refuse_merged_copies(results, data["cluster_draw"], self.sample.y)
        return results

    def _by_term(self, values: "pd.Series[float]") -> dict[str, float]:
        terms = dict(zip(self._aliases, self.problem.terms, strict=True))
        return {terms.get(str(k), str(k)): v for k, v in pd.Series(values).items()}


def _refuse_merged_copies(results: Any, draws: "pd.Series[int]", y: Floats) -> None:
    """Catch a mixed model or GEE that takes two copies of a cluster for one."""
    groups = getattr(getattr(results, "model", None), "groups", None)
    if groups is None or np.shape(groups) != y.shape:
        return
    totals = pd.Series(y).groupby([np.asarray(groups), draws.to_numpy()]).sum()
    by_group = totals.groupby(level=0)
    if by_group.size().max() > 1 and by_group.nunique().max() == 1:
        raise InputError(
            "The model's groups merge the copies of a cluster that was drawn twice. "
            "Give it groups='cluster_draw'."
        )


def _plain_name(name: str, substitute: str) -> str:
    is_plain = name.isidentifier() and name.isascii() and not keyword.iskeyword(name)
    return name if is_plain else substitute


def _fitted(made: Any) -> Any:
    if hasattr(made, "params") or not hasattr(made, "fit"):
        return made
    prints = "disp" in inspect.signature(made.fit).parameters
    return made.fit(disp=0) if prints else made.fit()


def _one_each(predicted: Any) -> Floats:
    values = np.asarray(predicted, dtype=np.float64)
    if values.ndim != 1:
        raise InputError(
            "This model predicts several values for each row. Use map_each with a "
            "function that returns the ones you want."
        )
    return values
