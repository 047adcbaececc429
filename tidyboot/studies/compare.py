"""`compare_methods`: several standard errors and intervals for one model."""

import polars as pl

from tidyboot.fitting.fit_each import fit_each
from tidyboot.inference.summary import interval_names, summarize_terms
from tidyboot.inputs.frames import Data, as_frame
from tidyboot.models.linear.absorbing import linear_fit
from tidyboot.models.linear.ols import linear_problem
from tidyboot.resampling.stream import Seed, as_stream
from tidyboot.resampling.verbs import bootstrap
from tidyboot.studies.from_formula import design_of
from tidyboot.studies.methods import Baseline, Methods, WildTest, resolve_methods
from tidyboot.studies.single_fit import tidy_fit
from tidyboot.studies.wild import wild_test
from tidyboot.support.arguments import Columns, names, proportion, whole_number
from tidyboot.support.public import public_call
from tidyboot.table import as_table

_FOR_ROWS: tuple[str, ...] = ("OLS", "HC3", "case", "residual", "wild", "jackboot")
_FOR_CLUSTERS = ("OLS", "HC3", "cluster", "case", "wild", "jackboot")


@public_call()
def compare_methods(
    data: Data,
    formula: str,
    *,
    B: int = 2000,
    seed: Seed = None,
    methods: Methods | None = None,
    cluster: Columns = None,
    interval: str = "percentile",
    level: float = 0.95,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pl.DataFrame:
    """Summarize one least-squares model under several methods, for `plot_terms`.

    Parameters
    ----------
    data : frame
        The sample.
    formula : str
        The model.
    B, seed, cluster
        As for `bootstrap`; each scheme draws what `bootstrap` would with this seed.
    methods : list, optional
        Any `method=` of `bootstrap`, "wild_test", and the baselines, which do not
        resample: "OLS", "HC0" to "HC3", "cluster", "CR2" and "CR3". The last two use
        any clusters. The default is OLS, HC3, case, residual, wild and jackboot.
        With `cluster`, the cluster-robust baseline replaces the residual bootstrap.
    interval, level
        As for `summarize_terms`. Baselines get t intervals, and the wild test is
        inverted.
    n_jobs, progress
        As for `fit_each`.

    Returns
    -------
    polars.DataFrame
        The columns of `summarize_terms`, one row for each term and method. In a
        baseline's rows `boot_se` holds that method's standard error, and
        `n_resamples` is null. The wild test has no `boot_se`.

    See Also
    --------
    plot_terms : Draw the intervals side by side.
    coverage_study : Find which method covers best on simulated data.

    Examples
    --------
    >>> import tidyboot as tb
    >>> table = tb.compare_methods(tb.load_crime(), "poverty ~ metro", seed=1)
    >>> table["method"].head(6).to_list()
    ['OLS', 'HC3', 'case', 'residual', 'wild', 'jackboot']
    """
    frame, clusters = as_frame(data), names(cluster, "cluster")
    # Checked here because a list of baselines alone would reach no other check.
    whole_number(B, "B", 2), interval_names(interval), proportion(level, "level")
    design = design_of(frame, formula)
    default = _FOR_CLUSTERS if clusters else _FOR_ROWS
    if design.formula.instruments:
        default = tuple(name for name in default if name not in ("residual", "wild"))
    chosen = resolve_methods(default if methods is None else methods, bool(clusters))
    stream, classical = as_stream(seed), tidy_fit(frame, formula)
    df_resid = linear_fit(linear_problem(design.sample, design.basis)).df_resid
    classical, summaries = classical.with_columns(df_resid=round(df_resid)), []
    for method in chosen:
        if isinstance(method, Baseline):
            own = clusters if method.se == "cluster" or method.has_own_df else None
            fit = tidy_fit(frame, formula, se=method.se, cluster=own, level=level)
            summaries.append(_baseline_summary(fit, classical, method.label(), level))
            continue
        if isinstance(method, WildTest):
            test = wild_test(
                frame,
                formula,
                cluster=clusters,
                B=B,
                level=level,
                seed=stream,
                n_jobs=n_jobs,
                progress=progress,
            )
            label = method.label(False, bool(clusters))
            summaries.append(_wild_test_summary(test, classical, label, level))
            continue
        boots = bootstrap(
            frame,
            B,
            method=method,
            seed=stream,
            cluster=clusters,
            formula=formula,
            lazy=True,
        )
        fits = fit_each(boots, model="ols", n_jobs=n_jobs, progress=progress)
        summaries.append(summarize_terms(fits, interval=interval, level=level))
    term_order = pl.col("term").cast(pl.Enum(classical["term"]))
    return as_table(
        pl.concat(summaries, how="diagonal").sort(term_order, maintain_order=True)
    )


def _wild_test_summary(
    test: pl.DataFrame, classical: pl.DataFrame, label: str, level: float
) -> pl.DataFrame:
    return _baseline_summary(test, classical, label, level).with_columns(
        *test.select("n_resamples", "n_units", "p_is_bound"),
        boot_se=pl.lit(None, pl.Float64),
        se_ratio=pl.lit(None, pl.Float64),
        interval=pl.lit(WildTest.interval),
    )


def _baseline_summary(
    fit: pl.DataFrame, classical: pl.DataFrame, label: str, level: float
) -> pl.DataFrame:
    return fit.select(
        "term",
        "estimate",
        ols_se=classical["std_error"],
        boot_se="std_error",
        se_ratio=pl.col("std_error") / classical["std_error"],
        conf_low="conf_low",
        conf_high="conf_high",
        p_value="p_value",
        bias=pl.lit(None, pl.Float64),
        mc_error=pl.lit(None, pl.Float64),
        n_resamples=pl.lit(None, pl.Int64),
        method=pl.lit(label),
        interval=pl.lit("t"),
        level=pl.lit(level),
        n_rows=pl.col("n_rows").cast(pl.Int64),
        n_units=pl.lit(None, pl.Int64),
        df_resid=classical["df_resid"].cast(pl.Int64),
        p_is_bound=False,
    )
