"""Functions of other estimates, written as polars expressions of their terms.

A ratio or a turning point g(θ) is computed for all fits at once, from a frame with a
column for each term. Its standard error comes from the delta method,

    Var g(θ) ≈ ∇g' V ∇g,

where V is the fit's covariance matrix and the gradient ∇g is taken by central
differences. See Oehlert (1992), "A note on the delta method", The American Statistician
46, 27-29.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from tidyboot.errors import InputError, InputTypeError, listing, suggestion
from tidyboot.inputs.frames import floats, side_by_side
from tidyboot.support.arrays import Flags, Floats
from tidyboot.support.limits import require_shallow

# Steps of a numerical derivative, as shares of a term's SE and of its size. The first
# keeps to where the function is nearly straight, and the second clear of rounding.
_STEP_IN_SES, _STEP_IN_SIZES = 1e-5, 1e-8


class Derivations:
    """New terms, each an expression of known `terms` and of the new ones before it.

    `used` gives the positions of the known terms that are read, which are the columns
    of the (fits, used) arrays that the methods take.
    """

    def __init__(
        self,
        terms: Sequence[str],
        expressions: Sequence[object] = (),
        named: Mapping[str, object] | None = None,
    ) -> None:
        given = [*((None, each) for each in expressions), *(named or {}).items()]
        self._steps: list[pl.Expr] = []
        reads = {term: {term} for term in terms}
        self.names: list[str] = []
        for keyword, expression in given or [(None, None)]:
            step, name, read = _checked(expression, keyword, list(reads))
            if name in self.names:
                raise InputError(
                    f"Two new terms are called {name!r}. Name each with a keyword, as "
                    "in ratio=pl.col('a') / pl.col('b')."
                )
            reads[name] = set().union(*(reads[each] for each in read))
            self._steps.append(step)
            self.names.append(name)
        needed = set().union(*(reads[name] for name in self.names))
        self.used = [j for j, term in enumerate(terms) if term in needed]
        self._columns = [terms[j] for j in self.used]
        self._needs = np.array(
            [[term in reads[name] for name in self.names] for term in self._columns],
            dtype=np.float64,
        )

    def values(self, estimates: Floats) -> Floats:
        """Compute the new terms; one is NaN if any part is NaN."""
        columns = zip(self._columns, np.ascontiguousarray(estimates.T), strict=True)
        frame = side_by_side(pl.Series(name, column) for name, column in columns)
        try:
            for step in self._steps:
                frame = frame.with_columns(step)
            values = np.column_stack([floats(frame.get_column(n)) for n in self.names])
        except pl.exceptions.PolarsError as error:
            raise InputError(
                f"polars could not compute {listing(self.names)} as numbers: "
                f"{str(error).splitlines()[0]}. Each term is a column of numbers."
            ) from error
        values[self.reaches(np.isnan(estimates))] = np.nan
        return values

    def reaches(self, marked: Flags) -> Flags:
        """Flag each new term that is computed from a `marked` known term."""
        return np.asarray(marked @ self._needs > 0)

    def largest(self, values: Floats) -> Floats:
        """Return, for each new term, the largest of its known terms' `values`."""
        return np.asarray(np.where(self._needs.T, values, -np.inf).max(axis=1))

    def with_std_errors(
        self, estimates: Floats, covariance: Floats
    ) -> tuple[Floats, Floats]:
        """Compute the new terms and their standard errors, by the delta method."""
        fits, used = estimates.shape
        spreads = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)))
        steps = np.nan_to_num(_STEP_IN_SES * spreads) + _STEP_IN_SIZES * abs(estimates)
        moves = np.vstack([np.zeros(used), np.eye(used), -np.eye(used)])
        points = estimates + moves[:, None] * np.nan_to_num(steps)
        values = self.values(points.reshape(-1, used)).reshape(len(moves), fits, -1)
        with np.errstate(all="ignore"):
            rises = values[1 : used + 1] - values[used + 1 :]
            slopes = np.where(rises == 0, 0, rises / (2 * steps.T[:, :, None]))
            known = np.ascontiguousarray(np.nan_to_num(covariance).transpose(1, 2, 0))
            variance = np.einsum("ibk,ijb,jbk->bk", slopes, known, slopes)
        # A step function has no slope, so the method says nothing of it.
        is_known = ~self.reaches(np.isnan(spreads)) & (variance > 0)
        is_known &= np.isfinite(values[0]) & np.isfinite(variance)
        return values[0], np.sqrt(np.where(is_known, variance, np.nan))

    def require_one_fit_at_a_time(self, estimates: Floats) -> None:
        """Refuse an expression whose value for one fit depends on other fits."""
        probes = np.nan_to_num(estimates[0]) * [[1], [3], [-2]] + [[0], [1], [-1]]
        apart = np.vstack([self.values(row[None]) for row in probes])
        if not np.allclose(self.values(probes), apart, 1e-9, 0, equal_nan=True):
            raise InputError(
                "A derived term must use one resample's estimates alone, but "
                f"{listing(self.names)} looks across resamples, as .mean() and .sum() "
                "do. To combine terms, write pl.col('a') + pl.col('b') or "
                "pl.mean_horizontal('a', 'b')."
            )


def _checked(
    expression: object, keyword: str | None, terms: Sequence[str]
) -> tuple[pl.Expr, str, list[str]]:
    """Return the expression as named, its name, and the terms that it reads."""
    if not isinstance(expression, pl.Expr):
        raise InputTypeError(
            "A derived term must be a polars expression in which each term is a "
            "column, such as ratio=pl.col('a') / pl.col('b'); pass one or more."
        )
    require_shallow(expression)
    read = expression.meta.root_names()
    for name in read:
        if name not in terms:
            raise InputError(
                f"There is no term {name!r}; the terms are {listing(terms)}."
                + suggestion(name, terms)
            )
    if expression.meta.has_multiple_outputs() or not read:
        raise InputError(
            f"{expression} must name each term that it uses, and give one value. Write "
            "one expression for each new term, as in ratio=pl.col('a') / pl.col('b')."
        )
    name = keyword or expression.meta.output_name()
    return expression.alias(name), name, read
