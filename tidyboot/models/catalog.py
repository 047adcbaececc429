"""The models that `model=` accepts."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, ClassVar, TypeAlias

import numpy as np

from tidyboot.algebra.sample import Sample
from tidyboot.errors import InputError, InputTypeError
from tidyboot.models.external.model import External
from tidyboot.models.glm.absorbing import PoissonWithEffects
from tidyboot.models.glm.engine import GLMEngine
from tidyboot.models.glm.families import likelihood_of
from tidyboot.models.glm.observations import observations, require_known_distribution
from tidyboot.models.huber import HuberEngine
from tidyboot.models.iterative import IterativeSolver
from tidyboot.models.linear.ols import OLS
from tidyboot.models.quantile.engine import QuantileEngine
from tidyboot.models.robust import (
    HuberSolver,
    RobustModel,
    RobustSolver,
    huber_centred,
    quantile_centred,
)
from tidyboot.models.solver import Model, NewObservations, Problem, Solver
from tidyboot.models.trimmed import TrimmedEngine
from tidyboot.support.arguments import choice, proportion, whole_number
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.batching import (
    IN_CACHE,
)

ModelArgument: TypeAlias = str | Model | Callable[..., Any]
_NAMED_GLMS = {
    "logit": ("Binomial", "Logit"),
    "probit": ("Binomial", "Probit"),
    "poisson": ("Poisson", "Log"),
}


@dataclass(frozen=True)
class Huber(RobustModel):
    """Huber's robust regression, as in statsmodels' `RLM` and R's `MASS::rlm`.

    `model="huber"` is `Huber()`. It resists outliers in the response, but not rows
    with extreme predictors. The scale is the median absolute residual over 0.6745.

    Parameters
    ----------
    k : float, default 1.345
        Residuals of more than `k` times the scale get less weight. The default is 95%
        as efficient as least squares when the errors are normal.

    See Also
    --------
    Quantile, LTS : Other robust fits.
    Residual : Resample the residuals of this fit.

    References
    ----------
    Huber, P. J. (1981). *Robust Statistics*, chapter 7. Wiley.

    Examples
    --------
    >>> import tidyboot as tb
    >>> fit = tb.tidy_fit(tb.load_crime(), "violent ~ poverty", model=tb.Huber(2))
    >>> fit["term"].to_list()
    ['Intercept', 'poverty']
    """

    k: float = 1.345

    def __post_init__(self) -> None:
        k: object = self.k
        if isinstance(k, bool) or not isinstance(k, Real):
            raise InputTypeError(f"`k` must be a number, such as 1.345, not {k!r}.")
        if not 0 < self.k < math.inf:
            raise InputError(
                f"`k` must be positive and finite, such as 1.345, not {k}."
            )
        object.__setattr__(self, "k", float(self.k))

    def solver(self, problem: Problem) -> RobustSolver:
        return HuberSolver(problem, partial(HuberEngine, k=self.k), uses_t=False)

    def centred(self, residuals: Floats, groups: Ints) -> Floats:
        return huber_centred(residuals, groups, self.k)

    @property
    def label(self) -> str:
        return "huber" if self == Huber() else f"huber {self.k:g}"


@dataclass(frozen=True)
class Quantile(RobustModel):
    """Quantile regression, solved exactly. `model="lad"` is `Quantile(0.5)`.

    Parameters
    ----------
    q : float, default 0.5
        The quantile of the response to model, between 0 and 1.

    See Also
    --------
    fit_each, tidy_fit : Take this as `model=`.
    Huber, LTS : Other robust fits.

    References
    ----------
    Koenker, R. and Bassett, G. (1978). Regression quantiles. Econometrica 46, 33-50.

    Examples
    --------
    >>> import tidyboot as tb
    >>> fit = tb.tidy_fit(tb.load_crime(), "violent ~ 1", model=tb.Quantile(0.5))
    >>> round(fit["estimate"][0])
    515
    """

    q: float = 0.5
    interpolates: ClassVar[bool] = True
    is_smooth: ClassVar[bool] = False

    def __post_init__(self) -> None:
        proportion(self.q, "q")

    def solver(self, problem: Problem) -> RobustSolver:
        return RobustSolver(problem, partial(QuantileEngine, q=self.q), uses_t=True)

    def centred(self, residuals: Floats, groups: Ints) -> Floats:
        return quantile_centred(residuals, groups, self.q)

    @property
    def label(self) -> str:
        return "lad" if self == Quantile() else f"quantile {self.q:g}"

    @property
    def centre_name(self) -> str | None:
        return "lad" if self.q == 0.5 else None


@dataclass(frozen=True)
class LTS(Model):
    """Least trimmed squares, a high-breakdown fit with no model standard error.

    Parameters
    ----------
    fraction : float, default 0.5
        About what share of the rows to fit, from 0.5 to below 1 (`alpha` in R's
        `robustbase::ltsReg`).
    seed : int, default 0
        Seed of the search's starting points.

    See Also
    --------
    fit_each, tidy_fit : Take this as `model=`.
    Huber, Quantile : Other robust fits.

    References
    ----------
    Rousseeuw, P. J. and Van Driessen, K. (2006). Computing LTS regression for large
    data sets. Data Mining and Knowledge Discovery 12, 29-45.

    Examples
    --------
    >>> import tidyboot as tb
    >>> data = {"x": [1, 2, 3, 4, 5, 6, 7], "y": [2, 4, 6, 8, 10, 90, -50]}
    >>> round(tb.tidy_fit(data, "y ~ x", model=tb.LTS())["estimate"][1], 6)
    2.0
    """

    fraction: float = 0.5
    seed: int = 0
    is_smooth: ClassVar[bool] = False
    batch_cells: ClassVar[int] = IN_CACHE // 4
    fewest_in_batch: ClassVar[int] = 4

    def __post_init__(self) -> None:
        whole_number(self.seed, "seed", 0)
        if proportion(self.fraction, "fraction") < 0.5:
            raise InputError(
                f"`fraction` is {self.fraction}, but at least half of the rows must "
                "be kept. Pass 0.5 or more."
            )

    def solver(self, problem: Problem) -> Solver:
        build = partial(TrimmedEngine, seed=self.seed, fraction=self.fraction)
        return IterativeSolver(problem, build, uses_t=True)

    @property
    def label(self) -> str:
        return "lts" if self.fraction == LTS.fraction else f"lts {self.fraction:g}"

    @property
    def centre_name(self) -> str:
        return "lts"


@dataclass(frozen=True)
class GLM(Model):
    """A generalised linear model. `"logit"`, `"probit"` and `"poisson"` name three.

    Parameters
    ----------
    family : statsmodels.genmod.families.Family
        Any statsmodels family, with any link.
    offset : str, optional
        A column to add to the linear predictor. Writing `offset(log(t))` in the
        formula does the same for any expression.

    See Also
    --------
    fit_each, tidy_fit : Take this as `model=`.
    summarize_terms : Its `exponentiate=True` gives odds ratios and rate ratios.

    References
    ----------
    Nelder, J. A. and Wedderburn, R. W. M. (1972). Generalized linear models. Journal of
    the Royal Statistical Society A 135, 370-384.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import tidyboot as tb
    >>> gamma = tb.GLM(sm.families.Gamma(sm.families.links.Log()))
    >>> fit = tb.tidy_fit(tb.load_crime(), "violent ~ single", model=gamma)
    >>> fit["term"].to_list()
    ['Intercept', 'single']
    """

    family: Any
    offset: str | None = None
    has_link: ClassVar[bool] = True
    glance_terms: ClassVar[tuple[str, ...]] = ("deviance",)
    statsmodels_errors: ClassVar[tuple[str, ...]] = ("HC0", "cluster", "newey-west")

    def __post_init__(self) -> None:
        from statsmodels.genmod.families import Family

        if isinstance(self.family, type) and issubclass(self.family, Family):
            object.__setattr__(self, "family", self.family())
        if not isinstance(self.family, Family):
            raise InputTypeError(
                f"`family` must be a statsmodels family, not {self.family!r}. After "
                "`import statsmodels.api as sm`, pass, say, sm.families.Poisson()."
            )
        if not isinstance(self.offset, str | None):
            raise InputTypeError(
                "`offset` must be a column name. Add the values to the data, so that "
                "they are resampled with their rows."
            )

    def solver(self, problem: Problem) -> Solver:
        if problem.sample.effects is not None:
            likelihood_of(self.family, problem.sample.y)  # It checks the response.
            return PoissonWithEffects(problem)
        build = partial(GLMEngine, family=self.family)
        return IterativeSolver(problem, build, uses_t=False)

    @property
    def label(self) -> str:
        names = self._names
        known = (name for name, own in _NAMED_GLMS.items() if own == names)
        return next(known, "{} GLM with {} link".format(*names))

    @property
    def has_log_link(self) -> bool:
        return self._names[1].lower() in ("log", "logit", "cloglog")

    @property
    def absorbs_effects(self) -> bool:
        return self._names == _NAMED_GLMS["poisson"]

    @property
    def _names(self) -> tuple[str, str]:
        return type(self.family).__name__, type(self.family.link).__name__

    @property
    def offset_column(self) -> str | None:
        return self.offset

    @property
    def takes_trials(self) -> bool:
        from statsmodels.genmod.families import Binomial

        return isinstance(self.family, Binomial)

    def mean(self, predictor: Floats) -> tuple[Floats, Floats]:
        link = self.family.link
        with np.errstate(all="ignore"):
            means = link.inverse(predictor)
            # These two derivatives follow from the mean, which saves a second exp.
            if self._names[1] == "Logit":
                return means, means * (1 - means)
            if self._names[1] == "Log":
                return means, means
            return means, link.inverse_deriv(predictor)

    def curvature(self, predictor: Floats, means: Floats, slopes: Floats) -> Floats:
        if self._names[1] == "Logit":
            return slopes * (1 - 2 * means)
        is_log = self._names[1] == "Log"
        return slopes if is_log else super().curvature(predictor, means, slopes)

    def glance(self, sample: Sample, predictor: Floats, counts: Floats) -> Floats:
        with np.errstate(all="ignore"):
            means = self.family.link.inverse(predictor)
            squares = self.family.resid_dev(sample.y, means, sample.weights) ** 2
        return np.asarray(np.vecdot(np.where(counts > 0, squares, 0), counts))[:, None]

    def new_observations(self, problem: Problem) -> NewObservations:
        sample = problem.sample
        require_known_distribution(self.family, sample)
        solver = Problem(
            self, sample, problem.terms, combinations=sample.X, se=None
        ).solver()
        fitted, _ = self.mean(solver.original.estimate[0] + sample.offset)
        return observations(self.family, sample.y, fitted, solver.basis.rank)


def _glm(family: str, link: str) -> GLM:
    from statsmodels.genmod import families

    return GLM(getattr(families, family)(getattr(families.links, link)()))


MODELS: dict[str, Callable[[], Model]] = {
    "ols": OLS,
    "huber": Huber,
    "lad": Quantile,
    "lts": LTS,
    **{name: partial(_glm, *names) for name, names in _NAMED_GLMS.items()},
}


def as_argument(model: Model) -> str:
    """Write least squares or a robust model as the user would pass it."""
    names = (name for name in ("ols", "huber", "lad") if MODELS[name]() == model)
    return next(map(repr, names), f"tb.{model!r}")


def resolve_model(model: object) -> Model:
    """Turn a `model=` argument into a model."""
    if isinstance(model, Model):
        return model
    if callable(model) and not (isinstance(model, type) and issubclass(model, Model)):
        return External(getattr(model, "from_formula", model))
    other = ", or pass tb.Quantile(q), tb.GLM(family) or a callable (formula, data)"
    return MODELS[choice(model, "model", MODELS, other)]()
