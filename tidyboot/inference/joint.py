"""`joint_test`: one p-value for several terms.

The q estimates differ from their null values by d, and the resamples give their
covariance V. Wald's statistic W = d' V⁻¹ d does not depend on which level of a factor
is the reference.

A chi-square table would treat V as known, and reject too often in small samples. So if
V has m degrees of freedom, W (m - q + 1) / (m q) is referred to F(q, m - q + 1), as
Hotelling's T² is (Korn and Graubard, 1990; Tipton and Pustejovsky, 2015). Resamples
made under a null hypothesis need no table, as each has a W of its own.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import fdtrc

from tidyboot.errors import InputError, counted, listing, suggestion, warn
from tidyboot.habits import explaining_habits
from tidyboot.inference.maxima import mixes_runs, resample_numbers, varies
from tidyboot.inference.question import Null, interaction_parts, read_nulls, terms_named
from tidyboot.inference.reader import FitsByTerm
from tidyboot.inference.replicates import Replicates
from tidyboot.inputs.frames import Data, float_column, integer_column, pick
from tidyboot.inputs.groups import group_codes
from tidyboot.support.arguments import names
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.column_names import RECORD, SEED, free_name
from tidyboot.support.fixed_sets import fixed_set_covariance
from tidyboot.table import as_table

_RESAMPLES_PER_TERM = 10
_MOST_FAILED = 0.1
_FEWEST_CLUSTERS = 10
# A combination of standardized terms with less variance than this is a constant.
_SINGULAR = 1e-11


class _Result(NamedTuple):
    statistic: float = math.nan
    df: float = math.nan
    df_denominator: float = math.nan
    p_value: float = math.nan
    p_is_bound: bool = False
    n_resamples: int = 0


class _UntestableError(Exception):
    """One fit has no p-value, for the reason given, though the others may."""


@explaining_habits
def joint_test(
    fits: Data, terms: str | Sequence[str] | None = None, *, null: Null | None = None
) -> pl.DataFrame:
    """Test several terms at once, such as all the levels of a factor.

    Parameters
    ----------
    fits : frame
        What `fit_each` or `map_each` returned, from a bootstrap, a jackknife,
        permutations or a simulated null.
    terms : str or list of str, optional
        Terms, or factors and interactions as the formula names them, such as "g" or
        "a:b". The default is all but the intercept and measures of fit such as R².
    null : float, list or dict, optional
        The value of each tested term under the null hypothesis. Permutations and
        simulated nulls have their own hypothesis, and take no other.

    Returns
    -------
    polars.DataFrame
        One row for each group, label and method: `terms, statistic, df,
        df_denominator, p_value, n_resamples, method, p_is_bound`, and then `seed` and
        the other columns that say how the fits were made. `statistic` is a Wald F, from
        the covariance of the resampled estimates, and `df` counts the terms that do not
        follow from the others. The p-value is from the F distribution. For permutations
        and simulated nulls it is the share of resamples with as large a statistic, so
        there is no `df_denominator`, and `p_is_bound` marks that none had one. A
        null simulated within groups gets whichever of the two p-values is larger.
        `n_resamples` counts the resamples that estimated every tested term.

    See Also
    --------
    summarize_terms : Test each term by itself.

    References
    ----------
    Korn, E. L. and Graubard, B. I. (1990). Simultaneous testing of regression
    coefficients with complex survey data: use of Bonferroni t statistics. The American
    Statistician 44, 270-276.

    Tipton, E. and Pustejovsky, J. E. (2015). Small-sample adjustments for tests of
    moderators and model fit using robust variance estimation in meta-regression.
    Journal of Educational and Behavioral Statistics 40, 604-634.

    Examples
    --------
    >>> import tidyboot as tb
    >>> boots = tb.bootstrap(tb.load_crime(), 1000, seed=1)
    >>> fits = tb.fit_each(boots, "violent ~ poverty + single + metro")
    >>> test = tb.joint_test(fits, ["poverty", "single"])
    >>> test["df"].item(), test["p_value"].item() < 0.01
    (2, True)
    """
    by_term = FitsByTerm.read(fits)
    heads, every = by_term.heads, list(by_term.replicates())
    labels = heads["term"].to_list()
    wanted = _chosen(terms, labels, every)
    tested = list(dict.fromkeys(term for own in wanted.values() for term in own))
    nulls = {t: every[labels.index(t)].default_null for t in tested}
    nulls |= (given := read_nulls(null, tested))
    numbers, each_fit = resample_numbers(by_term), by_term.fits()
    results, shown = [], []
    for fit in each_fit:
        present = [labels[group] for group in fit]
        # A level that one `by` group lacks has no estimate there.
        groups = [g for g in fit if labels[g] in tested and len(every[g].values)]
        own = [labels[group] for group in groups]
        shown.append(", ".join(own))
        _warn_of_no_reference(wanted, present)
        if mixes_runs(by_term, groups):
            raise InputError(
                "These terms come from different resamples, so their covariance is "
                "unknown. Fit them all to one frame of resamples."
            )
        try:
            lacking = [name for name in wanted if not {*wanted[name]} & {*own}]
            if not own or (terms is not None and lacking):
                raise _UntestableError(
                    f"it has no estimate of {listing(lacking)}. Leave that out of "
                    "`terms`, or filter that fit out"
                )
            values = np.array(
                [given.get(labels[g], every[g].default_null) for g in groups]
            )
            resamples = [numbers[group] for group in groups]
            results.append(_test([every[g] for g in groups], resamples, values))
        except _UntestableError as reason:
            where = pick(heads, by_term.keys).row(int(fit[0])) if by_term.keys else ()
            which = f"the fit for {listing(where)}" if where else "this fit"
            warn(f"There is no joint test of {which}, because {reason}.")
            results.append(_Result())
    table = _table(by_term, each_fit, shown, results)
    if any(nulls.values()):
        stated = ", ".join(f"{term} = {value:g}" for term, value in nulls.items())
        table.insert_column(
            table.columns.index("method"),
            pl.Series("null_value", [stated] * len(shown)),
        )
    return as_table(table)


def _chosen(
    terms: object, labels: list[str], every: list[Replicates]
) -> dict[str, list[str]]:
    """Return the terms of the fits that each name in `terms` stands for."""
    known = list(dict.fromkeys(labels))
    one_tailed = {
        t for t, own in zip(labels, every, strict=True) if own.facts.natural_tail
    }
    if terms is None:
        terms = [t for t in known if t != "Intercept" and t not in one_tailed]
    wanted = {}
    for name in names(terms, "terms"):
        wanted[name] = terms_named(name, known)
        if not wanted[name]:
            raise InputError(
                f"`terms` names {name!r}, but the terms are {listing(known)}."
                + suggestion(name, known)
            )
        if name in one_tailed:
            raise InputError(
                f"{name!r} is tested in one tail, so it cannot be part of a joint "
                "test. Test the model's coefficients, by leaving out `terms`."
            )
    if not wanted:
        raise InputError(
            f"There are no terms to test. The fits have {listing(known)}; name some in "
            "`terms`, or test one with tb.summarize_terms."
        )
    return wanted


def _warn_of_no_reference(wanted: dict[str, list[str]], present: list[str]) -> None:
    for name, terms in wanted.items():
        own = [term for term in terms if term in present and term != name]
        is_level = r"(C\(.*\)|[^(:]+)\[(?![A-Z]\.).*\]"
        is_full = own and all(re.fullmatch(is_level, term) for term in own)
        if is_full and len(interaction_parts(name)) == 1 and "Intercept" not in present:
            warn(
                f"The model has no intercept, so this tests that every level of "
                f"{name!r} has the null value, and not that the levels are alike. To "
                "compare them, fit with an intercept. If you do mean this, list the "
                "levels' terms in `terms`."
            )


def _test(terms: list[Replicates], resamples: list[Ints], nulls: Floats) -> _Result:
    """Test one fit's terms, from the resamples that estimated all of them."""
    meaning, original = terms[0].meaning, np.array([term.original for term in terms])
    if meaning.is_null and nulls.any():
        raise InputError(
            "These resamples were made under a null hypothesis of their own, so `null` "
            "cannot apply. Leave it out, or use tb.bootstrap."
        )
    if np.isnan(original).any():
        raise _UntestableError("an original estimate is unknown. Fit with data=")
    if any(term.has_infinite for term in terms):
        raise _UntestableError(
            "some resampled estimates are infinite. Test the terms one by one, with "
            "summarize_terms and adjust='holm'"
        )
    shape = max(own.max() for own in resamples) + 1, len(terms)
    estimates, errors = np.full(shape, np.nan), np.full(shape, np.nan)
    for column, (term, own) in enumerate(zip(terms, resamples, strict=True)):
        estimates[own, column], errors[own, column] = term.estimates, term.std_errors
    complete = np.isfinite(estimates).all(axis=1)
    _check_count(int(complete.sum()), max(map(len, resamples)), terms)
    estimates, errors = estimates[complete], errors[complete]
    if not meaning.is_null:
        return _f_test(terms, estimates, original - nulls)
    ranked = _rank_test(terms, estimates, errors)
    if meaning.keeps_rows or not terms[0].n_strata > 1:
        return ranked
    # Drawing within groups takes each group's spread as known, and the ranks allow
    # only for the error in their pooled spread. The F distribution allows for the rest.
    with suppress(_UntestableError):
        tabled = _f_test(terms, estimates, original - estimates.mean(axis=0))
        return max(ranked, tabled, key=lambda result: result.p_value)
    return ranked


def _check_count(used: int, drawn: int, terms: list[Replicates]) -> None:
    meaning, needed = terms[0].meaning, _RESAMPLES_PER_TERM * len(terms)
    failed = f"{drawn - used:,} of the {drawn:,} resamples lack a tested term"
    fix = "Test fewer terms, leaving out those that rest on few rows or clusters"
    if not meaning.is_random and used < drawn:
        raise _UntestableError(f"{failed}, and this method needs them all. {fix}")
    if meaning.is_random and used < needed:
        raise _UntestableError(
            f"{failed}. {fix}"
            if drawn >= needed
            else f"{used:,} resamples are too few for {counted(len(terms), 'term')}. "
            f"Raise B well above {needed:,}"
        )
    if used < (1 - _MOST_FAILED) * drawn:
        warn(f"{failed}, so the joint test omits them and may be wrong. {fix}.")


def _whitening(covariance: Floats, terms: list[Replicates]) -> tuple[Floats, Floats]:
    """Return the combinations of the terms that vary, and those that do not.

    Each column is one combination. Those that vary are uncorrelated, with variance 1.
    """
    moves = np.array([varies(term) for term in terms]) & (np.diag(covariance) > 0)
    if not moves.any():
        raise _UntestableError("the terms are the same in every resample")
    spread = np.where(moves, np.sqrt(np.abs(np.diag(covariance))), 1)
    scaled = covariance / np.outer(spread, spread) * np.outer(moves, moves)
    variances, axes = np.linalg.eigh(scaled)
    kept, axes = variances > _SINGULAR * variances[-1], axes / spread[:, None]
    return axes[:, kept] / np.sqrt(variances[kept]), axes[:, ~kept]


def _f_test(terms: list[Replicates], estimates: Floats, distance: Floats) -> _Result:
    first, count = terms[0], len(estimates)
    meaning, original = first.meaning, np.array([term.original for term in terms])
    if meaning.is_random:
        changes, multiplier = estimates - estimates.mean(axis=0), 1 / (count - 1)
        # Drawing n units from n loses a share of the variance, in each stratum.
        lost = first.n_units / first.df_design if first.df_design > 0 else 1
        multiplier *= 1 if meaning.is_corrected else lost
        covariance = changes.T @ changes * multiplier
    else:
        scales, units = max(
            (term.multipliers for term in terms), key=lambda own: own[1]
        )
        changes = estimates - original
        covariance = fixed_set_covariance(changes, scales, units, meaning.centre)
    varying, constant = _whitening(covariance, terms)
    q, df = varying.shape[1], _covariance_df(terms, varying.shape[1], count)
    is_contradicted = (np.abs(distance @ constant) > 1e-4).any()
    if df < q or (is_contradicted and first.df_design < len(terms)):
        raise _UntestableError(
            f"too few {meaning.unit}s bear on these terms to test {len(terms)} at "
            "once. Test fewer terms"
        )
    if is_contradicted:
        raise _UntestableError(
            "a term, or a combination of the terms, is the same in every resample and "
            "differs from `null`. Leave out any term that follows from the others, as "
            "the last of some shares does"
        )
    if meaning.is_clustered and meaning.is_random and first.n_units < _FEWEST_CLUSTERS:
        warn(
            f"With only {first.n_units:.0f} clusters there are too few different "
            "resamples to trust this p-value. Use tb.jackknife(data, cluster=...)."
        )
    wald, denominator = np.square(distance @ varying).sum(), df - q + 1
    statistic = wald * denominator / (df * q)
    p_value = fdtrc(q, denominator, statistic)
    return _Result(statistic, q, denominator, p_value, False, count)


def _covariance_df(terms: list[Replicates], q: int, count: int) -> float:
    """Return the degrees of freedom of the covariance of q terms, from `count` fits.

    They are at most the design's. In a bootstrap, a term that rests on few units lowers
    them, and so does the Monte Carlo error. If the q terms compare q + 1 equal groups
    and each has v effective degrees of freedom, the Wishart distribution with the same
    total variance has v (q + 1)² / 4q. An unknown v is taken from that layout too.
    """
    design = min(term.df_design for term in terms)
    if not terms[0].meaning.is_random:
        return design
    effective = np.array([term.df_effective for term in terms])
    effective[np.isnan(effective)] = 2 * design / (q + 1)
    with np.errstate(divide="ignore"):
        own = (q + 1) ** 2 / (4 * q) / np.mean(1 / effective)
        return float(1 / (1 / np.nanmin([own, design, np.inf]) + 1 / (count - 1)))


def _rank_test(terms: list[Replicates], estimates: Floats, errors: Floats) -> _Result:
    """Rank the data's statistic among those of resamples made under the null.

    The data count as one more resample throughout, which keeps a permutation test
    exact. Each W is divided by the size of its own fit's squared standard errors, as
    the F statistic of least squares is by the residual variance.
    """
    estimates = np.vstack([[term.original for term in terms], estimates])
    errors = np.vstack([[term.original_se for term in terms], errors])
    changes = estimates - estimates.mean(axis=0)
    varying, _ = _whitening(changes.T @ changes / (len(changes) - 1), terms)
    statistics = np.square(changes @ varying).mean(axis=1)
    if (np.isfinite(errors) & (errors > 0)).all():
        statistics /= (errors**2 / np.mean(errors**2, axis=0)).mean(axis=1)
    as_large = int((statistics >= statistics[0] * (1 - 1e-7)).sum())
    p_value, count = as_large / len(statistics), len(statistics) - 1
    q = varying.shape[1]
    return _Result(statistics[0], q, math.nan, p_value, as_large == 1, count)


def _table(
    by_term: FitsByTerm, fits: list[Ints], terms: list[str], results: list[_Result]
) -> pl.DataFrame:
    heads = by_term.heads[[int(fit[0]) for fit in fits]]
    codes = {key: group_codes(pick(by_term.heads, [key]))[0] for key in by_term.keys}
    keys = [k for k in codes if not any(np.ptp(codes[k][fit]) for fit in fits)]
    record = [n for n in (SEED, *RECORD) if n in heads.columns and n not in codes]
    statistic, df, denominator, p_value, is_bound, used = zip(*results, strict=True)
    ours = [
        pl.Series("terms", terms),
        float_column("statistic", np.array(statistic)),
        integer_column("df", np.array(df, float)),
        float_column("df_denominator", np.array(denominator)),
        float_column("p_value", np.array(p_value)),
        pl.Series("n_resamples", used, pl.Int64),
        heads.get_column("method"),
        pl.Series("p_is_bound", is_bound),
    ]
    taken = [column.name for column in ours]
    labels = [heads.get_column(k).alias(free_name(k, taken, taken)) for k in keys]
    return pl.DataFrame([*labels, *ours, *pick(heads, record)])
