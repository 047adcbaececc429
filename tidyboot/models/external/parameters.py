"""Read a statsmodels fit's parameters, so that a name means one thing in every fit.

The values are those that the fit's own summary shows, except for the standard errors of
a mixed model's variances. A resample that lacks an outcome or a level may reuse a name
for another quantity, such as a threshold between other categories. Those parameters are
left out, and so are missing for that resample.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tidyboot.errors import FitError, InputError, listing, warn
from tidyboot.lazy import pd
from tidyboot.models.external.mixed import variance_std_errors
from tidyboot.support.arrays import Floats

# What statsmodels calls the dispersions of its models of counts and of proportions.
_DISPERSION = re.compile(r"(zm_)?alpha|precision(-.*)?")


class Parameter(NamedTuple):
    """One row of a summary.

    It is estimable only if the design's `term` is, and `is_tested` if the summary gives
    it a p-value. A dispersion, a variance or a threshold is not a coefficient.
    """

    name: str
    estimate: float
    std_error: float
    term: str | None = None
    is_tested: bool = True
    is_coefficient: bool = True


@dataclass(frozen=True)
class Names:
    """What the original sample calls things.

    Attributes
    ----------
    terms
        The design's terms, by the names under which the model was given them.
    outcomes, categories
        The distinct values of the response, and what they stand for if they are codes.
    parameters
        The parameters of the original fit, once it has been made.
    """

    response: str
    terms: Mapping[str, str]
    outcomes: Floats
    categories: pd.CategoricalDtype | None
    parameters: Sequence[str] | None

    @property
    def labels(self) -> list[str] | None:
        return None if self.categories is None else self.categories.categories.tolist()

    def positions(self, y: Floats, count: int) -> list[int]:
        """Return the places, among the original outcomes, of those that occur in `y`.

        Raise an error unless there are `count` of them, as the model found.
        """
        present = np.unique(y)
        if len(present) != count:
            raise InputError(
                f"The model has {count} outcomes, but {self.response!r} has "
                f"{len(present)}. Recode the response in the data, not in the callable."
            )
        if not np.isin(present, self.outcomes).all():
            raise FitError(
                f"{self.response!r} has values that are not among its original "
                "categories. Resample whole rows, with method='case'."
            )
        return list(np.searchsorted(self.outcomes, present))

    def restored(self, name: str) -> str:
        """Put the design's terms back into a name that the model made from them."""
        return re.sub(r"term_\d+_", lambda m: self.terms.get(m[0], m[0]), name)


def read_parameters(results: Any, y: Floats, names: Names) -> list[Parameter]:
    """List the parameters that mean in this fit what they mean in the original."""
    from statsmodels.discrete.discrete_model import MNLogit
    from statsmodels.miscmodels.ordinal_model import OrderedModel
    from statsmodels.regression.mixed_linear_model import MixedLM

    model = getattr(results, "model", None)
    if isinstance(model, MNLogit):
        return list(_by_outcome(results, y, names))
    rows = _rows(results, names)
    if isinstance(model, OrderedModel):
        return [*rows[: model.k_vars], *_thresholds(rows[model.k_vars :], y, names)]
    if names.labels is not None:
        raise InputError(categories_advice(names.response, names.labels))
    if isinstance(model, MixedLM):
        rows[model.k_fe :] = _variances(results, rows[model.k_fe :])
    # The model codes its other parts afresh from each resample. If one of their
    # parameters is gone, the rest may be measured from another baseline.
    own = set(names.parameters or ()).difference(names.terms.values())
    if own.issubset(row.name for row in rows):
        return rows
    return [row for row in rows if row.term is not None]


def categories_advice(response: str, labels: Sequence[str]) -> str:
    """Say which models take a response of categories, and in what form."""
    return (
        f"{response!r} holds categories, which only smf.mnlogit and OrderedModel take. "
        f"OrderedModel needs their order: cast the column to a pl.Enum that lists "
        f"{listing(labels)} from lowest to highest, or in pandas to an ordered "
        "Categorical. For any other model the response must be numeric, as in "
        f"I({response} == {labels[-1]!r})."
    )


def _rows(results: Any, names: Names) -> list[Parameter]:
    values, model = getattr(results, "params", None), getattr(results, "model", None)
    if isinstance(values, pd.Series):
        labels = list(values.index)
    else:
        # phreg's results are bare arrays.
        labels = model.exog_names if model and hasattr(model, "formula") else []
    if not labels or np.shape(values) != (len(labels),):  # type: ignore[arg-type]
        raise InputError(
            f"The `model` callable returned a {type(results).__name__}. It must "
            "return a statsmodels model or results with one named value for each "
            "parameter, as statsmodels.formula.api.rlm does."
        )
    extras, rows = getattr(model, "extra_params_names", None) or (), []
    for label, value, error in zip(
        labels, np.asarray(values), _std_errors(results), strict=True
    ):
        name, term = names.restored(str(label)), names.terms.get(label)
        is_extra = term is None and (label in extras or _DISPERSION.fullmatch(name))
        rows.append(Parameter(name, value, error, term, is_coefficient=not is_extra))
    return rows


def _std_errors(results: Any) -> Floats:
    try:
        errors = results.bse
    except (AttributeError, ValueError, NotImplementedError):
        # A penalised fit has none, nor has one with a singular Hessian.
        errors = np.nan
    return np.broadcast_to(np.asarray(errors, np.float64), np.shape(results.params))


def _variances(results: Any, rows: list[Parameter]) -> list[Parameter]:
    """Undo a mixed model's division of its variances by the residual variance."""
    values = np.array([row.estimate for row in rows]) * results.scale
    errors = variance_std_errors(results)
    return [
        Parameter(row.name, value, error, is_tested=False, is_coefficient=False)
        for row, value, error in zip(rows, values, errors, strict=True)
    ]


def _by_outcome(results: Any, y: Floats, names: Names) -> Iterator[Parameter]:
    """Name a multinomial model's columns, which compare each outcome with the first."""
    labels = names.labels or [f"{value:.15g}" for value in names.outcomes]
    baseline, *others = names.positions(y, results.model.J)
    if baseline != 0:
        raise FitError(
            f"No row has {names.response}={labels[0]}, the outcome that the others are "
            "compared with. Put a common outcome first, by casting the column to a "
            "pl.Enum, or pass the response to bootstrap as strata=."
        )
    values, errors = np.asarray(results.params), _std_errors(results)
    for column, outcome in enumerate(others):
        for row, label in enumerate(results.model.exog_names):
            yield Parameter(
                f"{names.response}={labels[outcome]}: {names.restored(label)}",
                values[row, column],
                errors[row, column],
                names.terms.get(label),
            )


def _thresholds(rows: list[Parameter], y: Floats, names: Names) -> Iterator[Parameter]:
    """Keep the thresholds whose neighbouring outcomes all occur.

    The first stands in for the intercept. Each later one is the log of the step from
    the one before, so it also needs the outcome below that.
    """
    _check_order(names)
    present, labels = names.positions(y, len(rows) + 1), names.labels
    for k, row in enumerate(rows):
        upper = present[k + 1]
        if present[max(k - 1, 0) : k + 2] == list(range(max(upper - 2, 0), upper + 1)):
            name = f"{labels[upper - 1]}/{labels[upper]}" if labels else row.name
            term = "Intercept" if upper == 1 else None
            yield row._replace(name=name, term=term, is_coefficient=False)


def _check_order(names: Names) -> None:
    """Refuse unordered categories, and warn if their order looks alphabetical."""
    if names.categories is None:
        return
    labels = names.categories.categories.tolist()
    if not names.categories.ordered:
        raise InputError(categories_advice(names.response, labels))
    # An unordered pandas category arrives as an Enum in alphabetical order.
    are_words = any(len(label) > 1 and not label[0].isdigit() for label in labels)
    is_first_fit = names.parameters is None
    if is_first_fit and are_words and labels == sorted(labels):
        warn(
            f"The outcomes of {names.response!r} are ranked alphabetically: "
            f"{listing(labels)}. If that is not their order, cast the column to a "
            "pl.Enum with the lowest first, or in pandas to an ordered Categorical. If "
            "it is, code them as 1, 2, 3 and so on to silence this."
        )
