"""`coverage_study`: how often an interval covers, on simulated data."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

import polars as pl

from tidyboot.errors import InputError, InputTypeError, warn
from tidyboot.fitting.statistic_arguments import Statistic, Statistics
from tidyboot.formulas.expressions import caller_namespace
from tidyboot.formulas.parser import with_offset
from tidyboot.inference.summary import interval_names
from tidyboot.models.catalog import ModelArgument, resolve_model
from tidyboot.models.linear.sandwich import STANDARD_ERRORS
from tidyboot.resampling.stream import Seed, as_stream
from tidyboot.studies.coverage_simulation import (
    Scenarios,
    Simulation,
    Truth,
    list_scenarios,
    true_values,
)
from tidyboot.studies.methods import (
    ADVISED,
    NEEDS_A_FORMULA,
    Analysis,
    Methods,
    is_baseline,
    resolve_methods,
)
from tidyboot.support.arguments import Columns, choice, names, proportion, whole_number
from tidyboot.support.batching import CALLS_IN_A_BATCH
from tidyboot.support.limits import require_feasible_study, resample_count
from tidyboot.support.public import public_call
from tidyboot.support.workers import Workers, progress_bar
from tidyboot.table import as_table


@public_call
def coverage_study(
    simulate: Callable[..., Any],
    truth: Truth,
    formula: str | Statistic | Sequence[Statistic],
    *,
    scenarios: Scenarios = None,
    methods: Methods | None = None,
    intervals: str | Sequence[str] = "percentile",
    level: float | Sequence[float] = 0.95,
    n_datasets: int = 1000,
    B: int = 2000,
    inner: int | None = None,
    seed: Seed = None,
    model: ModelArgument = "ols",
    se: str = "classical",
    strata: Columns = None,
    cluster: Columns = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pl.DataFrame:
    """Simulate many data sets, and count how often each interval holds the truth.

    Every method sees the same data sets, and so does a second study with the same
    seed and scenarios.

    Parameters
    ----------
    simulate : callable
        `simulate(rng, **scenario)` returns one data set, drawing only from the NumPy
        Generator `rng`. A dict of arrays is the quickest form.
    truth : dict or callable
        The true value of each term to check, or `truth(**scenario)` that returns them.
    formula : str, polars.Expr, callable or list
        A formula as for `fit_each`, or statistics as for `map_each`.
    scenarios : dict of lists, list of dicts or frame, optional
        A dict is a grid: every combination of its values is run.
    methods : list, optional
        Any `method=` of `bootstrap`, and for a formula the baselines "OLS" (the
        classical interval), "HC0" to "HC3" and "cluster". Least squares also takes
        "CR2" and "CR3", which use the clusters if there are any, and "wild_test". The
        default is OLS, HC3 and case for least squares, and case alone otherwise.
    intervals : str or list of str, default "percentile"
        Any `interval=` of `summarize_terms`, and "tilting", which uses 200 resamples.
        "advised" does as a user would who follows the note under each table: it takes
        the percentile interval or the widened one, data set by data set.
    level : float or list of float, default 0.95
        The nominal levels.
    n_datasets : int, default 1000
        Data sets in each scenario.
    B, seed, strata, cluster
        As for `bootstrap`.
    inner, model, se, n_jobs, progress
        As for `fit_each`; `se` is for the studentized interval.

    Returns
    -------
    polars.DataFrame
        The scenario's columns, then `term, method, interval, level, coverage,
        mc_error, miss_low, miss_high, median_width, failures, n_datasets`. `miss_low`
        is the share of intervals wholly below the truth and `miss_high` above it.
        Shares leave out the `failures`, the data sets that gave no interval.

    See Also
    --------
    plot_coverage : Draw the results.
    compare_methods : Compare the methods on one real data set.

    References
    ----------
    Morris, T. P., White, I. R. and Crowther, M. J. (2019). Using simulation studies to
    evaluate statistical methods. Statistics in Medicine 38, 2074-2102.

    Examples
    --------
    >>> import tidyboot as tb
    >>> def simulate(rng, n):
    ...     x = rng.normal(size=n)
    ...     return {"x": x, "y": 2 * x + rng.normal(size=n)}
    >>> study = tb.coverage_study(
    ...     simulate, {"x": 2}, "y ~ x", scenarios={"n": [30]}, n_datasets=20, seed=1
    ... )
    >>> study["method"].to_list()
    ['OLS', 'HC3', 'case']
    """
    workers, stream = Workers(n_jobs, progress), as_stream(seed)
    if not callable(simulate):
        raise InputTypeError(
            "`simulate` must be a function (rng, **scenario) that returns a data set."
        )
    chosen, asked = resolve_model(model), names(intervals, "intervals")
    statistics = None if isinstance(formula, str) else Statistics([formula])
    if statistics is not None and model != "ols":
        raise InputError(NEEDS_A_FORMULA)
    kinds = [name for name in asked if not is_baseline(name)] or "percentile"
    levels = level if isinstance(level, list | tuple) and level else [level]
    analysis = Analysis(
        with_offset(formula, chosen.offset_column) if statistics is None else "",
        chosen,
        names(cluster, "cluster"),
        interval_names(kinds, ["tilting", ADVISED]),
        [proportion(each, "level") for each in levels],
        resample_count(B),
        names(strata, "strata"),
        statistics,
        choice(se, "se", STANDARD_ERRORS),
        inner,
    )
    _check_intervals(analysis)
    if methods is None:
        has_baselines = statistics is None and "HC3" in chosen.standard_errors
        methods = ["OLS", "HC3", "case"] if has_baselines else ["case"]
    # A baseline is as natural to list among the intervals as among the methods.
    listed = methods if isinstance(methods, list | tuple) else [methods]
    resolved = resolve_methods([*filter(is_baseline, asked), *listed], analysis)
    # Workers get only the names that the formula mentions, as the rest may not pickle.
    visible, words = caller_namespace(), re.findall(r"\w+", analysis.formula)
    used = {word: visible[word] for word in words if word in visible}
    settings = list_scenarios(scenarios)
    truths = [true_values(truth, scenario) for scenario in settings]
    count = whole_number(n_datasets, "n_datasets", 2)
    total = len(settings) * count
    require_feasible_study(total, analysis.B, inner)
    study = Simulation(
        simulate, settings, truths, count, analysis, resolved, used, stream
    )
    study.check_arguments()
    with progress_bar(total, "data sets", workers.progress) as advance:
        batches = workers.run(study, total, CALLS_IN_A_BATCH, advance, in_python=True)
    for _, messages in batches:
        for topic, message in messages.items():
            warn(f"In some data sets: {message}", topic)
    outcomes = [outcome for batch, _ in batches for outcome in batch]
    return as_table(study.tally(outcomes), seed=stream.given)


def _check_intervals(analysis: Analysis) -> None:
    """Refuse intervals that lack what they need, and options that no interval uses."""
    kinds, se, inner = analysis.intervals, analysis.se, analysis.inner
    if se != "classical" and "studentized" not in kinds:
        raise InputError(
            f"se={se!r} is used only by the studentized interval. Add that to "
            f"`intervals`, or add {se!r} to `methods` for its own t interval."
        )
    if "calibrated" in kinds and inner is None:
        raise InputError("The calibrated interval needs `inner`. Pass inner=200.")
    if inner is not None and {"calibrated", "studentized", ADVISED}.isdisjoint(kinds):
        raise InputError(
            "`inner` is used only by the calibrated and studentized "
            "intervals. Add one to `intervals`, or leave it out."
        )
    if "tilting" in kinds:
        rest = " and no strata or clusters. Leave it out of `intervals`."
        has_plain_rows = not (analysis.strata or analysis.cluster)
        analysis.require_least_squares("The tilting interval", rest, has_plain_rows)
