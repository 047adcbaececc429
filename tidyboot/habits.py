"""Our spelling of what users type out of habit from SciPy, pandas and R.

No other spelling is accepted, so signatures stay exact. These tables only improve the
error that a habit would meet in any case.
"""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from numbers import Real
from typing import Any, ParamSpec, TypeVar

from tidyboot.errors import (
    InputError,
    InputTypeError,
    TidybootError,
    listing,
    suggestion,
    warn,
)

P = ParamSpec("P")
R = TypeVar("R")


def _table(spellings: Mapping[str, str]) -> dict[str, str]:
    return {word: ours for words, ours in spellings.items() for word in words.split()}


PAIRED = (
    "A tuple holds independent samples, which are stacked in the columns 'sample' and "
    "'x'. For paired values, pass a dict of columns, as in {'x': x, 'y': y}."
)
MASK = (
    "To choose rows, use filter, as in frame.filter(pl.col('x') > 0), and not brackets."
)
# Each of our arguments, with what other tools call it. The first that a verb has wins.
_ARGUMENTS = _table(
    {
        "n_resamples n_boot nboot n_bootstrap n_bootstraps n_iter n_iterations": "B",
        "n_permutations n_samples n R b reps times nsim iterations size": "B",
        "random_state rng random_seed": "seed",
        "confidence_level conf_level confidence conf ci alpha": "level",
        "method type kind ci_method ci_type conf_type intervals": "interval method",
        "stratify stratum": "strata",
        "clusters cluster_by clustid groups group": "cluster by",
        "group_by groupby": "by",
        "weight sample_weight": "weights",
        "family": "model",
        "cov_type vcov": "se",
        "newdata": "new_data",
        "n_cores ncpus workers": "n_jobs",
        "sep delimiter": "separator",
        "sheet_name": "sheet",
        "na_values null_values na": "missing",
        "mu popmean": "null",
    }
)
# What to do with an argument that this verb has under no name.
_ELSEWHERE = _table(
    {
        "B seed strata cluster": "Give `{}` to tb.bootstrap, with the data.",
        "interval level alternative exponentiate": "Give `{}` to tb.summarize_terms.",
        "model formula se by": "Give `{}` to tb.fit_each, with the resamples.",
        "statistic func": "Give the statistic to tb.map_each, with the resamples.",
        "paired": PAIRED,
    }
)
_INTERVALS = ("bca", "bc", "percentile", "basic", "normal", "studentized", "widened")
_FUNCTIONS = _table(
    {
        "summarise_terms summarise summarize summary tidy confint": "summarize_terms",
        "boot_ci int_pctl int_bca": "summarize_terms",
        "boot bootstraps resample": "bootstrap",
        "permutation_test permutations": "permute",
        "lm glm ols": "tidy_fit",
        "read_csv read_excel": "read_data",
        "margins avg_slopes": "marginal_each",
    }
)
_METHODS = _table(
    {
        "to_csv": ".write_csv(path)",
        "to_excel": ".write_excel(path)",
        "to_parquet": ".write_parquet(path)",
        "loc query": ".filter(pl.col('term') == 'x') for rows, or .select()",
        "iloc at iat": "brackets, as in frame[0] or frame[0, 'estimate']",
        "groupby": ".group_by(), or `by=` in tb.fit_each and tb.map_each",
        "sort_values": ".sort()",
        "assign": ".with_columns()",
        "merge": ".join()",
        "dropna": ".drop_nulls()",
        "iterrows itertuples": ".iter_rows(named=True)",
        "values": ".to_numpy()",
        "index set_index reset_index": "its columns, as it has no index",
        "round to_latex to_markdown to_html": "tb.format_terms(summary) for a table",
    }
)
# Nobody wants an interval that misses this often, so it was meant as a test's alpha.
_HIGHEST_ALPHA = 0.2


class _NoSuchNameError(TidybootError, AttributeError):
    """A function or method that another tool has. `hasattr` still gives False."""


def explaining_habits(function: Callable[P, R]) -> Callable[P, R]:
    """Check a public function's arguments for other tools' habits before each call."""
    parameters = inspect.signature(function).parameters.values()
    in_order = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
    known = [*in_order, *(p.name for p in parameters if p.kind is p.KEYWORD_ONLY)]
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        given = dict(zip(in_order, args, strict=False)) | kwargs
        for name, value in given.items():
            if name in known:
                _check_value(name, value)
            # A verb that takes any keyword takes it as the name of a statistic.
            elif not takes_any or isinstance(value, str | Real | None):
                raise InputTypeError(
                    f"tb.{function.__name__} has no option called {name!r}. "
                    + _our_argument(name, value, known, takes_any)
                )
        return function(*args, **kwargs)

    return call


def missing_function(name: str, known: Collection[str]) -> AttributeError:
    """Build the error for a name that the package lacks."""
    hint = suggestion(_FUNCTIONS.get(name, name), known)
    return _NoSuchNameError(f"module 'tidyboot' has no attribute {name!r}.{hint}")


def missing_method(name: str, columns: Collection[str]) -> AttributeError | None:
    """Build the error for a pandas habit on a polars frame; None if it is not one."""
    if name in columns:
        advice = f"Get a column with brackets, as in frame[{name!r}]"
    elif name in _METHODS:
        advice = f"Use {_METHODS[name]}"
    else:
        return None
    return _NoSuchNameError(
        f"This is a polars frame, which has no attribute {name!r}. {advice}, or call "
        ".to_pandas() first."
    )


def advice_for(error: Exception) -> str:
    """Explain an error that a user's function met by treating its frame as pandas'."""
    if isinstance(error, AttributeError) and error.name:
        is_ours = type(error.obj).__module__.startswith("polars.")
        known = missing_method(error.name, getattr(error.obj, "columns", ()))
        return str(known).replace("frame[", "rows[") if is_ours and known else ""
    if "boolean mask" in str(error) or "key of type 'Expr'" in str(error):
        return MASK
    return ""


def _our_argument(name: str, value: object, known: list[str], takes_any: bool) -> str:
    """Say how to write what a keyword that the verb lacks was meant to do."""
    meant = _ARGUMENTS.get(name, name).split()
    if name == "alpha" and isinstance(value, float):
        value = round(1 - value, 12)
    written = repr(value) if isinstance(value, str | Real) else "..."
    if ours := next((each for each in meant if each in known), None):
        return f"Write {ours}={written}."
    if meant[0] in _ELSEWHERE:
        return _ELSEWHERE[meant[0]].replace("{}", meant[0])
    others = " Any other keyword names a polars expression or a function." * takes_any
    return f"Its arguments are {listing(known, 20)}.{suggestion(name, known)}{others}"


def _check_value(name: str, value: Any) -> None:
    """Catch a value that belongs to another argument, or to another step."""
    if name == "B" and isinstance(value, str) and "~" in value:
        raise InputTypeError(
            f"`B` is the number of resamples, but it got the formula {value!r}. Draw "
            f"the resamples first, and then call tb.fit_each(resamples, {value!r})."
        )
    if name == "B" and (callable(value) or type(value).__name__ == "Expr"):
        raise InputTypeError(
            "`B` is the number of resamples, but it got a statistic. Draw the "
            "resamples first, and then call tb.map_each(resamples, statistic)."
        )
    if name == "method" and isinstance(value, str) and value.lower() in _INTERVALS:
        raise InputError(
            f"`method` says how to resample, and {value!r} is a kind of interval. "
            f"Leave it out, and give interval={value.lower()!r} to tb.summarize_terms."
        )
    if name == "level" and isinstance(value, float) and 0 < value <= _HIGHEST_ALPHA:
        warn(
            f"level={value:g} asks for {100 * value:g}% confidence intervals. For a "
            f"test at that significance level, pass level={1 - value:.12g}."
        )
