"""`compare_methods`: several standard errors and intervals for one model."""

from __future__ import annotations

import polars as pl

from tidyboot.inference.summary import interval_names
from tidyboot.inputs.frames import Data, as_frame
from tidyboot.models.linear.absorbing import linear_fit
from tidyboot.models.linear.ols import OLS, linear_problem
from tidyboot.resampling.stream import Seed, as_stream
from tidyboot.studies.from_formula import design_of
from tidyboot.studies.methods import Analysis, Method, Methods, resolve_methods
from tidyboot.studies.single_fit import tidy_fit
from tidyboot.support.arguments import Columns, names, proportion
from tidyboot.support.column_names import DETAILS, RECORD, SEED
from tidyboot.support.limits import resample_count
from tidyboot.support.public import public_call
from tidyboot.table import as_table

_FOR_ROWS: tuple[str, ...] = ("OLS", "HC3", "case", "residual", "wild", "jackboot")
_FOR_CLUSTERS = ("OLS", "HC3", "cluster", "case", "wild", "jackboot")


@public_call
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
        resample: "OLS", "HC0" to "HC3", "cluster", "two-way-robust" (the "two-way" of
        `tidy_fit`), "CR2" and "CR3". The last two use any clusters. The default is
        OLS, HC3, case, residual, wild and jackboot.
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
    B, intervals = resample_count(B), interval_names(interval)
    levels, run = [proportion(level, "level")], {"n_jobs": n_jobs, "progress": progress}
    analysis = Analysis(formula, OLS(), clusters, intervals, levels, B, workers=run)
    design = design_of(frame, formula)
    default = _FOR_CLUSTERS if clusters else _FOR_ROWS
    if design.formula.instruments:
        default = tuple(name for name in default if name not in ("residual", "wild"))
    chosen = resolve_methods(default if methods is None else methods, analysis)
    stream, classical = as_stream(seed), tidy_fit(frame, formula)
    df_resid = linear_fit(linear_problem(design.sample, design.basis)).df_resid
    ols = classical["std_error"], round(df_resid)
    summaries = [_completed(m.summary(frame, stream), m, *ols) for m in chosen]
    term_order = pl.col("term").cast(pl.Enum(classical["term"]))
    table = pl.concat(summaries, how="diagonal").sort(term_order, maintain_order=True)
    if DETAILS in table.columns:  # Every method fits the same terms.
        table = table.with_columns(pl.col(DETAILS).max())
    return as_table(table)


def _completed(
    rows: pl.DataFrame, method: Method, ols_se: pl.Series, df_resid: int
) -> pl.DataFrame:
    """Give a baseline's or the wild test's rows the columns of `summarize_terms`."""
    if "ols_se" in rows.columns:  # A bootstrap's rows have them already.
        return rows

    def own(name: str, dtype: type[pl.DataType], otherwise: object = None) -> pl.Expr:
        value = pl.col(name) if name in rows.columns else pl.lit(otherwise)
        return value.cast(dtype).alias(name)

    se = own("boot_se", pl.Float64)
    return rows.select(
        *("term", "estimate", ols_se.alias("ols_se")),
        *(se, (se / ols_se).alias("se_ratio"), "conf_low", "conf_high", "p_value"),
        *(own("bias", pl.Float64), own("mc_error", pl.Float64)),
        own("n_resamples", pl.Int64),
        method=pl.lit(method.label),
        interval=pl.lit(method.intervals[0]),
        level=pl.lit(method.analysis.levels[0]),
        n_rows=own("n_rows", pl.Int64),
        n_units=own("n_units", pl.Int64),
        df_resid=pl.lit(df_resid, pl.Int64),
        p_is_bound=own("p_is_bound", pl.Boolean, False),
        **{name: pl.col(name) for name in (SEED, *RECORD) if name in rows.columns},
    )
