"""Fit a statsmodels model, given as a callable, to each resample's rows.

If the callable read the user's formula, it would choose baselines and spline knots anew
in each resample, and the coefficients would change their meaning. So it is given the
finished design columns beside the other columns of the data, and a formula that only
adds them up.
"""

from __future__ import annotations

import keyword
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from tidyboot.errors import FitError, InputError
from tidyboot.lazy import pd
from tidyboot.models.engine import SEPARATED, Separation, SeparationError
from tidyboot.models.estimates import Estimates
from tidyboot.models.external.fitting import fit, statsmodels_at_work
from tidyboot.models.external.parameters import (
    Names,
    categories_advice,
    read_parameters,
)
from tidyboot.models.external.predictions import predict
from tidyboot.models.glm.limits import infinite_limits
from tidyboot.models.solver import Model, Problem, Solver, fit_afresh
from tidyboot.support.arrays import Floats
from tidyboot.support.partition import group_codes_of

_HOW_IT_IS_CALLED = (
    "It is called as model(formula, data); give it other arguments through a function, "
    "as in lambda f, d: smf.mixedlm(f, d, groups='school')."
)


@dataclass(frozen=True)
class External(Model):
    """A callable `(formula, data)` that returns a statsmodels model or its results.

    `outcomes` are the distinct values of the original response, and `categories` what
    they stand for if it is not numeric.
    """

    function: Callable[[str, pd.DataFrame], Any]
    outcomes: Floats = field(default_factory=lambda: np.empty(0), compare=False)
    categories: pd.CategoricalDtype | None = None
    runs_python: ClassVar[bool] = True
    takes_categories: ClassVar[bool] = True
    is_smooth: ClassVar[None] = None
    batch_cells: ClassVar[int] = 0
    fewest_in_batch: ClassVar[int] = 8

    @property
    def label(self) -> str:
        owner = getattr(self.function, "__self__", self.function)
        name = getattr(owner, "__name__", "")
        return name if name.isidentifier() else "a function"

    def for_response(
        self, y: Floats, categories: pd.CategoricalDtype | None
    ) -> External:
        return replace(self, outcomes=np.unique(y), categories=categories)

    def solver(self, problem: Problem) -> ExternalSolver:
        if (problem.sample.weights != 1).any() or problem.sample.offset.any():
            raise InputError(
                "A model given as a callable cannot take `weights`, an offset() or "
                "weighted resamples (Bayesian, replicate weights or a stratified "
                "jackknife). Fit it inside a function given to tb.map_each, which can "
                "read them, as in lambda d: smf.wls('y ~ x', d.to_pandas(), weights="
                "d['w'].to_numpy()).fit(); resamples have theirs in `resample_weight`."
            )
        return ExternalSolver(problem, self)

    def outputs(self, problem: Problem) -> dict[str, bool]:
        return self.solver(problem).outputs()


class ExternalSolver(Solver):
    """Hands over the finished design columns, so every resample codes them alike."""

    def __init__(self, problem: Problem, model: External) -> None:
        super().__init__(problem)
        self._model = model
        self._aliases = [
            _plain_name(term, f"term_{j}_") for j, term in enumerate(problem.terms)
        ]
        self._names = Names(
            problem.response,
            dict(zip(self._aliases, problem.terms, strict=True)),
            model.outcomes,
            model.categories,
            problem.parameters,
        )

    def outputs(self) -> dict[str, bool]:
        """Say of each parameter, in the model's order, whether it is a coefficient."""
        try:
            with statsmodels_at_work():
                parameters = read_parameters(self._run(), self.sample.y, self._names)
        except SeparationError as error:
            # The fit itself reports this, since a resample may still give some terms.
            if (rest := self._unseparated(error.separation)) is not None:
                # If the other rows cannot be fitted either, separation is still the
                # news.
                with suppress(FitError):
                    others = self._model.outputs(rest)
                    return dict.fromkeys(self.problem.terms, True) | others
            raise
        names = Counter(parameter.name for parameter in parameters)
        for name in (name for name, count in names.items() if count > 1):
            raise InputError(
                f"The model has two parameters called {name!r}. If a column of the "
                "data has that name, rename it."
            )
        return {parameter.name: parameter.is_coefficient for parameter in parameters}

    def as_resample(self) -> Estimates:
        try:
            return self.original
        except SeparationError as error:
            separation = error.separation
        estimates = Estimates.missing(1, self.problem.width)
        if (rest := self._unseparated(separation)) is not None:
            estimates = fit_afresh(rest)
        if separation is not None and self.problem.combinations is not None:
            self._predict_edges(estimates.estimate, separation)
        estimates.failures[0] = SEPARATED
        return estimates

    def _unseparated(self, separation: Separation | None) -> Problem | None:
        """Pose the problem on the rows that are not separated, if there are any."""
        if separation is None or not self.sample.X[kept := ~separation.rows].any():
            return None
        clusters = self.problem.clusters
        codes = None if clusters is None else group_codes_of(clusters[kept])
        return self.problem.on(self.sample.take(kept), codes)

    def _predict_edges(self, means: Floats, separation: Separation) -> None:
        """Fill in the means that must tend to an end of their range."""
        X, rows, signs = self.sample.X, separation.rows, separation.signs
        runaways, drawn = (X * signs[:, None])[rows], rows[None, rows]
        limits = infinite_limits(self.combinations, X[~rows], runaways, drawn)
        for sign in (-1, 1):
            if len(edge := np.unique(self.sample.y[signs == sign])) == 1:
                means[limits == sign * np.inf] = edge[0]

    def _fit_original(self) -> Estimates:
        estimates = Estimates.missing(1, self.problem.width)
        estimable = ~np.isnan(self.readout).any(axis=1)
        with statsmodels_at_work():
            results = self._run()
            if self.problem.combinations is not None:
                predicted = predict(results, self._columns(self.combinations))
                estimates.estimate[0] = np.where(estimable, predicted, np.nan)
                return estimates
            parameters = read_parameters(results, self.sample.y, self._names)
        lost = set(np.array(self.problem.terms)[~estimable])
        found = {p.name: p for p in parameters if p.term not in lost}
        df = _degrees_of_freedom(results)
        for position, name in enumerate(self.problem.parameters or self.problem.terms):
            if parameter := found.get(name):
                estimates.estimate[0, position] = parameter.estimate
                estimates.std_error[0, position] = parameter.std_error
                estimates.df[0, position] = df if parameter.is_tested else np.nan
        if self.problem.with_covariance:
            estimates.covariance = self._covariance(results)[None]
        return estimates

    def _covariance(self, results: Any) -> Floats:
        """Give the covariances of the design's terms, and NaN for other parameters."""
        names = self.problem.parameters or self.problem.terms
        with statsmodels_at_work(), suppress(AttributeError, ValueError):
            table = results.cov_params().rename(self._names.terms)
            table = table.rename(columns=self._names.terms)
            own = [name for name in self.problem.terms if name in table.index]
            return np.asarray(table.loc[own, own].reindex(index=names, columns=names))
        return np.full((len(names), len(names)), np.nan)

    def _columns(self, X: Floats) -> pd.DataFrame:
        """Return the independent columns of X, less any intercept, renamed."""
        kept = self.basis.columns[int(self._has_intercept) :]
        return pd.DataFrame(
            {self._aliases[j]: X[:, j] for j in kept}, index=range(len(X))
        )

    @property
    def _has_intercept(self) -> bool:
        return self.problem.terms[0] == "Intercept"

    def _run(self) -> Any:
        """Call the user's model on this sample, and return its converged results."""
        assert self.sample.frame is not None
        columns = self._columns(self.sample.X)
        response = _plain_name(self.problem.response, "response_")
        right = [*([] if self._has_intercept else ["0"]), *columns] or ["1"]
        data = self.sample.frame.to_pandas()
        data[[response, *columns]] = np.column_stack([self.sample.y, columns])
        hint = _HOW_IT_IS_CALLED
        if self._names.labels is not None:
            hint = categories_advice(self.problem.response, self._names.labels)
        if self.problem.clusters is not None:
            data["cluster_draw"] = self.problem.clusters + 1
        formula = f"{response} ~ {' + '.join(right)}"
        results = fit(self._model.function, formula, data, hint)
        if "cluster_draw" in data:
            _refuse_merged_copies(results, data, self.sample.y)
        return results


def _degrees_of_freedom(results: Any) -> float:
    if not getattr(results, "use_t", False):
        return np.inf
    # Clustered standard errors count the clusters instead of the rows.
    return float(getattr(results, "df_resid_inference", None) or results.df_resid)


def _refuse_merged_copies(results: Any, data: pd.DataFrame, y: Floats) -> None:
    """Catch a mixed model or GEE that takes two copies of a cluster for one."""
    groups = getattr(getattr(results, "model", None), "groups", None)
    if groups is None or np.shape(groups) != y.shape:
        return
    groups, draws = np.asarray(groups), data["cluster_draw"].to_numpy()
    totals = pd.Series(y).groupby([groups, draws]).sum()
    by_group = totals.groupby(level=0)
    if by_group.size().max() == 1 or by_group.nunique().max() > 1:
        return
    advice = "groups='cluster_draw'"
    if totals.groupby(level=1).size().max() > 1:  # A cluster holds several groups.
        names = (name for name in data if np.array_equal(data[name], groups))
        name = next(names, None)
        own = "your_groups" if name is None else repr(name)
        advice = (
            f"groups=d.groupby(['cluster_draw', {own}]).ngroup(), where d is the frame "
            "that it is given, so that each copy has its own groups"
        )
    raise InputError(
        "The model's groups merge the copies of a cluster that was drawn twice. "
        f"Give it {advice}."
    )


def _plain_name(name: str, substitute: str) -> str:
    """Return `name` if a formula can hold it unquoted, and otherwise `substitute`."""
    is_plain = name.isidentifier() and name.isascii() and not keyword.iskeyword(name)
    return name if is_plain else substitute
