"""Diagnostics of a single fit: `tidy_fit` and `breusch_pagan`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import polars as pl
from scipy.special import stdtrit

from tidyboot.algebra.effects import Effects, is_nested
from tidyboot.errors import InputError, can_merge_levels, term_listing, warn
from tidyboot.fitting.estimators.model import ModelEstimator
from tidyboot.fitting.estimators.model_words import note_on_zeros
from tidyboot.fitting.guards import one_unit_message
from tidyboot.formulas.parser import with_offset
from tidyboot.inference.summary import rows_to_exponentiate, with_options
from tidyboot.inputs.frames import Data, as_frame
from tidyboot.models.catalog import GLM, ModelArgument, resolve_model
from tidyboot.models.estimates import Estimates, p_values, t_statistics
from tidyboot.models.glm.absorbing import PoissonWithEffects
from tidyboot.models.linear.absorbing import (
    MOST_DUMMIES,
    dummies_needed,
    linear_fit,
    with_dummies,
)
from tidyboot.models.linear.heteroskedasticity import variance_test
from tidyboot.models.linear.ols import OLS, least_squares
from tidyboot.models.linear.sandwich import STANDARD_ERRORS, clustered_variances
from tidyboot.models.linear.satterthwaite import SMALL_SAMPLE_ERRORS
from tidyboot.models.solver import Problem, Solver
from tidyboot.resampling.units import Units, find_margins, find_units
from tidyboot.studies.from_formula import design_of
from tidyboot.studies.small_sample import require_least_squares, small_sample_fit
from tidyboot.studies.wild_analysis import lone_terms
from tidyboot.support.arguments import (
    Columns,
    choice,
    flag,
    names,
    proportion,
    whole_number,
)
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.column_names import INTERVAL_NOTE
from tidyboot.support.partition import group_codes_of
from tidyboot.support.public import public_call
from tidyboot.table import as_table

# The robust standard errors of a Poisson fit with absorbed effects, besides two-way.
_FROM_INFLUENCE = ("HC0", "HC1", "cluster")


@public_call
def tidy_fit(
    data: Data,
    formula: str,
    *,
    model: ModelArgument = "ols",
    weights: str | None = None,
    se: str | None = None,
    cluster: Columns = None,
    lags: int | None = None,
    level: float = 0.95,
    exponentiate: bool = False,
) -> pl.DataFrame:
    """Fit a model once, and return its coefficients as a table.

    Least squares uses Student's t with every kind of standard error: on n - p degrees
    of freedom, or G - 1 for G clusters. With "CR2" and "CR3" each term has its own.

    Parameters
    ----------
    data : frame
        The sample.
    formula, model, weights
        As for `fit_each`.
    se : str, optional
        "classical" (the default), "HC0" to "HC3", "cluster" (the default when
        `cluster` is given), "two-way" or "newey-west". An unweighted GLM also takes
        "HC0" and the last three, and Poisson with absorbed effects "HC0", "HC1",
        "cluster" and "two-way". Other models take "classical". For few rows or
        clusters, least squares takes "CR2" (Bell and McCaffrey's) and "CR3" (the
        jackknife, already divided by Hansen's scale), with or without `cluster`.
    cluster : str or list of str, optional
        The columns that together define one set of clusters. For "two-way", the two
        crossed columns, of which the one with fewer levels gives the G of any model.
    lags : int, optional
        Lags for "newey-west", which takes the rows to be in time order and does no
        prewhitening. The default is floor(4 (n / 100)^(2/9)).
    level : float, default 0.95
        The confidence level.
    exponentiate : bool, default False
        Exponentiate the estimate and its limits, for odds ratios or rate ratios. The
        standard error stays on the log scale, as a column `se_scale` says. A parameter
        that is not a coefficient, such as a dispersion, is left alone.

    Returns
    -------
    polars.DataFrame
        `term, estimate, std_error, statistic, p_value, conf_low, conf_high, n_rows`.
        "CR2" and "CR3" add `df_effective`, the degrees of freedom of each term's t.
        `interval_note` is added if a Poisson fit leaves out levels that are all zeros.

    See Also
    --------
    fit_each : Fit the model to each resample.
    wild_test : A bootstrap test for few clusters.
    compare_methods : Put these standard errors beside the bootstrap's.

    References
    ----------
    Bell and McCaffrey (2002), Bias reduction in standard errors for linear regression
    with multi-stage samples, Survey Methodology 28.

    Cameron, Gelbach and Miller (2011), Robust inference with multiway clustering,
    Journal of Business and Economic Statistics 29.

    Hansen (2025), Standard errors for difference-in-difference regression, Journal of
    Applied Econometrics 40.

    MacKinnon, J. G. and White, H. (1985). Some heteroskedasticity-consistent covariance
    matrix estimators with improved finite sample properties. Journal of Econometrics
    29, 305-325.

    Newey, W. K. and West, K. D. (1987). A simple, positive semi-definite,
    heteroskedasticity and autocorrelation consistent covariance matrix. Econometrica
    55, 703-708.

    Examples
    --------
    >>> import tidyboot as tb
    >>> fit = tb.tidy_fit(tb.load_crime(), "violent ~ poverty", se="HC3")
    >>> fit["estimate"].round(1).to_list()
    [-86.2, 49.0]
    """
    chosen, frame = resolve_model(model), as_frame(data)
    tail = (1 - proportion(level, "level")) / 2
    clusters = names(cluster, "cluster")
    kind = _standard_error_kind(se, clusters, lags)
    design = design_of(
        frame,
        with_offset(formula, chosen.offset_column),
        weights,
        takes_categories=chosen.takes_categories,
        is_binomial=chosen.takes_trials,
        can_absorb=chosen.absorbs_effects,
    )
    used, is_ours = frame[design.rows], kind in chosen.standard_errors
    is_two_way, has_own_df = kind == "two-way", kind in SMALL_SAMPLE_ERRORS
    margins = find_margins(used, clusters, "se") if is_two_way else []
    units = find_units(used, [], [] if is_two_way else clusters)
    own_se = kind if is_ours else "classical"
    estimator = ModelEstimator(design.on_its_own_rows(), used, units, chosen, own_se)
    fit = small_sample_fit(estimator, kind) if has_own_df else estimator.original()
    if is_two_way:
        fit = two_way_fit(estimator, margins)
    elif isinstance(estimator.solver, PoissonWithEffects) and kind in _FROM_INFLUENCE:
        variances = _poisson_variances(estimator.solver, [units.of_row], kind)
        fit = replace(fit, std_error=np.sqrt(variances) + 0 * fit.std_error)
    elif not (is_ours or has_own_df):
        fit = _with_statsmodels_errors(
            estimator.solver, kind, lags, units.cluster_of_row
        )
    if kind != "classical":
        _warn_of_lone_terms(estimator, margins or [estimator.units])
    reach = -stdtrit(fit.df, tail) * fit.std_error
    columns = {
        "estimate": fit.estimate,
        "std_error": fit.std_error,
        "statistic": t_statistics(fit.estimate, fit.std_error),
        "p_value": p_values(fit),
        "conf_low": fit.estimate - reach,
        "conf_high": fit.estimate + reach,
    }
    if has_own_df:
        columns["df_effective"] = fit.df
    table = {"term": estimator.terms, **{k: v[0] for k, v in columns.items()}}
    n_rows = int(estimator.solver.rows_used.sum())
    result = pl.DataFrame({**table, "n_rows": n_rows}, nan_to_null=True)
    if note := note_on_zeros(design, chosen, frame, ()):
        result = result.with_columns(pl.lit(note).alias(INTERVAL_NOTE))
    facts = [estimator.facts(term) for term in estimator.terms]
    return as_table(
        with_options(result, raised=rows_to_exponentiate(exponentiate, facts)),
        level=level,
        cluster_columns=" + ".join(clusters) or None,
        **estimator.record,
    )


@public_call
def breusch_pagan(data: Data, formula: str, *, studentize: bool = True) -> pl.DataFrame:
    """Test whether the variance of a model's errors changes with its terms.

    Parameters
    ----------
    data : frame
        The sample.
    formula : str
        A model to fit by least squares.
    studentize : bool, default True
        Use Koenker's form. The original form, `False`, assumes normal errors.

    Returns
    -------
    polars.DataFrame
        One row: `statistic, df, p_value, method`. A small p-value is evidence of
        heteroskedasticity.

    See Also
    --------
    plot_residuals : See how the spread of the residuals changes.
    tidy_fit : Gives robust standard errors, such as HC3.

    References
    ----------
    Breusch, T. S. and Pagan, A. R. (1979). A simple test for heteroscedasticity and
    random coefficient variation. Econometrica 47, 1287-1294.

    Koenker, R. (1981). A note on studentizing a test for heteroscedasticity. Journal of
    Econometrics 17, 107-112.

    Examples
    --------
    >>> import tidyboot as tb
    >>> formula = "violent ~ poverty + single + metro + white + highschool"
    >>> round(tb.breusch_pagan(tb.load_crime(), formula)["statistic"][0], 4)
    15.3974
    """
    design = design_of(as_frame(data), formula)
    fit = least_squares(design.sample, design.basis)
    test = variance_test(fit, studentize=flag(studentize, "studentize"))
    if math.isnan(test.statistic):
        raise InputError(
            f"There is nothing to test in {formula!r}: it has no predictor, or its "
            "residuals are all of one size. Use a model with predictors and errors."
        )
    method = f"{'studentized ' * studentize}Breusch-Pagan test"
    row = {"statistic": test.statistic, "df": test.df, "p_value": test.p_value}
    return as_table(pl.DataFrame({**row, "method": method}))


def two_way_fit(estimator: ModelEstimator, margins: Sequence[Units]) -> Estimates:
    """Give the estimates with Cameron, Gelbach and Miller's standard errors.

    The variance is the sum of those clustered by each of the `margins`, less the one
    clustered by their combinations, which the sum counts twice.
    """
    fit, problem = estimator.original(), estimator.problem
    first, second = (margin.of_row for margin in margins)
    groupings = first, second, group_codes_of(first * margins[1].count + second)
    if problem.model.is_least_squares:
        variances = _least_squares_variances(problem, groupings)
    elif isinstance(estimator.solver, PoissonWithEffects):
        variances = _poisson_variances(estimator.solver, groupings)
    else:
        fits = (
            _with_statsmodels_errors(estimator.solver, "two-way", None, groups)
            for groups in groupings
        )
        variances = np.vstack([each.std_error for each in fits]) ** 2
    variances[:, np.isnan(fit.std_error[0])] = np.nan
    variance = variances[0] + variances[1] - variances[2]
    if (is_negative := variance < 0).any():
        terms = [repr(estimator.terms[j]) for j in np.flatnonzero(is_negative).tolist()]
        warn(
            f"The two-way variance of {term_listing(terms)} is negative, as it can be "
            "with few clusters or little dependence within them. The larger of the two "
            "one-way SEs is given in its place, and may be too small. For a cautious "
            "SE, use tb.bootstrap with method='two-way'.",
            topic="negative variance",
        )
    variance = np.where(is_negative, variances[:2].max(axis=0), variance)
    levels = (np.unique(own[estimator.solver.rows_used]) for own in (first, second))
    df = np.full_like(fit.df, min(map(len, levels)) - 1)
    return replace(fit, std_error=np.sqrt(variance)[None], df=df, covariance=None)


def _least_squares_variances(problem: Problem, groupings: Sequence[Ints]) -> Floats:
    """Return the variances clustered by each grouping, all with one residual df.

    An effect that is nested in any of them counts as one parameter, as in R's fixest.
    """
    fit, effects = linear_fit(problem), problem.sample.effects
    df = fit.df_resid + _nested_levels(effects, groupings)
    influence = (fit.Q * fit.residuals[:, None]) @ fit.readout.T
    return np.array([clustered_variances(influence, own, df) for own in groupings])


def _poisson_variances(
    solver: PoissonWithEffects, groupings: Sequence[Ints], kind: str = "cluster"
) -> Floats:
    """Return the robust variances for each grouping, corrected as in least squares."""
    influence, sample = solver.influence(), solver.sample.take(solver.rows_used)
    assert sample.effects is not None
    n, absorbed = len(influence), Effects(sample.effects, sample.weights).parameters()
    df = n - solver.basis.rank - float(absorbed[0])
    if kind != "cluster":
        correction = 1 if kind == "HC0" else n / df if df > 0 else math.nan
        return np.asarray((influence**2).sum(axis=0, keepdims=True) * correction)
    groupings = [group_codes_of(own[solver.rows_used]) for own in groupings]
    if not all(own.any() for own in groupings):
        raise InputError(
            "Only one cluster is left once the levels whose responses are all 0 are "
            "left out. Cluster by a finer column."
        )
    df += _nested_levels(sample.effects, groupings)
    return np.array([clustered_variances(influence, own, df) for own in groupings])


def _nested_levels(effects: Ints | None, groupings: Sequence[Ints]) -> int:
    """Count the levels, after the first, of each effect nested in some grouping."""
    return sum(
        len(np.unique(codes)) - 1
        for codes in (() if effects is None else effects.T)
        if any(is_nested(codes, groups) for groups in groupings)
    )


def _warn_of_lone_terms(estimator: ModelEstimator, each: Sequence[Units]) -> None:
    """Warn of terms that rest on one row or cluster.

    The fit matches that unit exactly, so its residuals cannot show the term's error,
    and a robust standard error is far too small.
    """
    problem = replace(estimator.problem, model=OLS(), parameters=None)
    if not (is_used := estimator.solver.rows_used).all():
        problem = problem.on(problem.sample.take(is_used))
        each = [units.restricted_to(np.flatnonzero(is_used))[0] for units in each]
    lone: set[int] = set()
    for units in each:
        problem = replace(problem, clusters=units.cluster_of_row)
        is_quick = dummies_needed(problem.sample, problem.clusters) <= MOST_DUMMIES
        fit = with_dummies(problem) if is_quick else linear_fit(problem)
        lone.update(lone_terms(fit, units))
    if terms := [problem.terms[j] for j in sorted(lone)]:
        warn(
            one_unit_message(
                list(map(repr, terms)),
                is_clustered=problem.clusters is not None,
                can_merge=can_merge_levels(terms, problem.terms),
            )
        )


def _standard_error_kind(se: object, cluster: list[str], lags: int | None) -> str:
    """Return the kind that `se` names, and check that the other options suit it."""
    if se is None:
        se = "cluster" if cluster else "classical"
    if isinstance(se, str) and se.lower().replace("_", "-") in ("hac", "newey-west"):
        se = "newey-west"
    either_way = (*SMALL_SAMPLE_ERRORS, "two-way")  # The last checks its own columns.
    kind = choice(se, "se", (*STANDARD_ERRORS, *either_way, "newey-west"))
    if kind not in either_way and (kind == "cluster") != bool(cluster):
        raise InputError(
            f"se='cluster' and `cluster` go together, but here se={kind!r} and "
            f"cluster={cluster or None}. Pass both, or neither. 'CR2', 'CR3' and "
            "'two-way' also take clusters."
        )
    if lags is not None and kind != "newey-west":
        raise InputError(
            "`lags` is for se='newey-west'. Pass that too, or leave it out."
        )
    return kind


def _with_statsmodels_errors(
    solver: Solver, kind: str, lags: int | None, groups: Ints | None
) -> Estimates:
    """Return the fit with a robust standard error that our own solver lacks."""
    model, sample = solver.problem.model, solver.sample
    if not sample.is_plain:
        raise InputError(
            f"se={kind!r} is not available with absorbed effects or instruments. Use "
            "cluster=, or tb.bootstrap with method='block'."
        )
    one_way = "cluster" if kind == "two-way" else kind
    is_glm = one_way in model.statsmodels_errors
    if not (is_glm and (sample.weights == 1).all()):
        refusal = (
            f"se={kind!r} is not available for this model. Leave `se` out, or get a "
            "standard error from tb.bootstrap, which takes cluster= and method='block'."
        )
        require_least_squares(model, kind, refusal)
    import statsmodels.api as sm

    default_lags = int(4 * (len(sample.y) / 100) ** (2 / 9))
    maxlags = default_lags if lags is None else whole_number(lags, "lags", 0)
    cov_type, cov_kwds = {
        "HC0": ("HC0", None),
        "cluster": ("cluster", {"groups": groups}),
        "newey-west": ("HAC", {"maxlags": maxlags}),
    }[one_way]
    # In the orthonormal basis, so that statsmodels loses no digits to scaling.
    X = solver.basis.coordinates(sample.X)
    if is_glm:
        start = np.linalg.solve(solver.readout, solver.original.estimate[0])
        made = sm.GLM(sample.y, X, cast(GLM, model).family, sample.offset)
        results = made.fit(start_params=start, cov_type=cov_type, cov_kwds=cov_kwds)
    else:
        made = sm.WLS(sample.y - sample.offset, X, sample.weights)
        results = made.fit(cov_type=cov_type, cov_kwds=cov_kwds)
    variance = ((solver.readout @ results.cov_params()) * solver.readout).sum(axis=1)
    return replace(solver.original, std_error=np.sqrt(variance)[None])
