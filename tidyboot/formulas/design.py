"""The design: a formula's arrays, built once from the original data.

A coefficient must mean the same in every resample. So the levels of factors, the knots
of splines and the centres of `scale()` are learnt once, and most resamples just
reweight the rows of one matrix. Rows with new values, as for a prediction, are coded
with what was learnt. A design whose terms cannot all be estimated is refused at the
start, unless absorbed effects explain them; see `estimable`.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from tidyboot.algebra.effects import apart_in_copies, is_nested, singletons
from tidyboot.algebra.sample import Sample
from tidyboot.errors import InputError, counted, listing
from tidyboot.formulas.encoding import (
    Encoder,
    Outcomes,
    as_numbers,
    categories_of,
    category_codes,
)
from tidyboot.formulas.estimable import estimable
from tidyboot.formulas.expressions import Expression, is_column_like
from tidyboot.formulas.new_rows import like_the_data
from tidyboot.formulas.parser import Factor, Formula
from tidyboot.formulas.snapshots import Snapshots
from tidyboot.formulas.usable_rows import (
    check_effects,
    effect_codes,
    successes_and_trials,
    usable_rows,
    weight_columns,
)
from tidyboot.inputs.frames import floats, require_columns
from tidyboot.inputs.misreads import warn_of_misread_levels
from tidyboot.support.arrays import Flags, Floats, Ints

# Sums taken in another order, as by another number of threads, differ by this share.
_ROUNDING = 1e-13


class Design:
    """A formula evaluated on the complete rows of a frame.

    Attributes
    ----------
    rows
        Positions in the frame of the rows used: complete, of positive weight, and not
        alone in a level of an absorbed effect.
    sample, terms, basis
        Their arrays, the name of each column of X, and its QR factors, which are taken
        after any absorbed effects.
    response_categories
        With `takes_categories`, the levels of a text response; y holds their codes.
    outcomes
        With `is_binomial`, the two labels or numbers that y holds as 0 and 1, if any.
    left_out, references
        The names of what the absorbed effects left nothing to estimate, which no
        encoding includes, and the levels that interactions are then compared with.
    original_y
        The response of the original rows, which a rebuilt design keeps for its levels.
    is_rebuilt
        Each resample gets a design of its own, from `rebuilt`.
    """

    is_rebuilt = False
    outcomes: Outcomes | None = None

    def __init__(
        self,
        frame: pl.DataFrame,
        formula: Formula,
        namespace: Mapping[str, Any],
        weights: str | None = None,
        *,
        takes_categories: bool = False,
        is_binomial: bool = False,
        can_absorb: bool = True,
    ) -> None:
        self.formula = formula
        self.weights, self.can_absorb = weights, can_absorb
        self._height_given, self._is_detached = frame.height, False
        require_columns(frame, formula.columns, "The formula")
        require_columns(frame, weight_columns(weights), "`weights`")
        self._expressions = {
            factor.label: Expression(factor, frame, namespace)
            for factor in formula.factors
        }
        for expression in self._expressions.values():
            frame = frame.with_columns(expression.outside_columns)
            is_response = expression.factor == formula.response
            if not (is_response and is_binomial and _is_two_labels(expression, frame)):
                expression.refuse_misread_columns(frame, not is_response)
        options = {"hides_intercept": bool(formula.effects), "can_absorb": can_absorb}
        self._encoder, self._first_stage = (
            Encoder(terms, self._expressions, **options)
            for terms in (formula.terms, formula.instruments)
        )
        self.rows, self._frame = self._usable(frame, formula.factors, is_original=True)
        self.response_categories = None
        if takes_categories and formula.response.is_column:
            (name,) = self.columns_of([formula.response])
            self.response_categories = categories_of(self._frame[name])
        if is_binomial and not formula.counts_trials:
            self.outcomes = self._learn_outcomes()
        self._rows_given = self.rows
        self.sample = self._sample(self._frame)
        self.original_y, self.terms = self.sample.y, self._encoder.names
        self._refuse_non_finite(self.sample, "row")
        self.sample, self.basis = estimable(self.sample, formula, self._encoder)
        self.terms, self.left_out = self._encoder.names, self._encoder.left_out
        self.references = self._encoder.unseen_references() if self.left_out else []

    @property
    def factor_levels(self) -> Mapping[str, list[Any]]:
        return self._encoder.levels | self._first_stage.levels

    @property
    def numeric_columns(self) -> list[str]:
        """Columns that the model treats as quantities and nowhere as a factor."""
        coded = [f for f in self.formula.factors if f.label in self.factor_levels]
        as_factors = [*self.columns_of(coded), *self.formula.effect_columns]
        return [
            name
            for name in self.formula.columns
            if name not in as_factors and self._frame.schema[name].is_numeric()
        ]

    @property
    def term_columns(self) -> list[list[str]]:
        """For each term, the columns that it is computed from."""
        factors = {factor.label: factor for factor in self.formula.predictors}
        origins = self._encoder.origins
        return [self.columns_of([factors[label] for label in own]) for own in origins]

    @property
    def frame(self) -> pl.DataFrame:
        """The rows used, with every column that the formula reads."""
        return self._frame

    def levels_of(self, column: str) -> list[Any] | None:
        """List a column's levels, baseline first, if the formula makes it a factor."""
        for label, levels in self._encoder.levels.items():
            if self._expressions[label].bare_column == column:
                names = ":".join(self.terms)
                return sorted(levels, key=lambda level: f"{label}[T.{level}]" in names)
        return None

    def columns_of(self, factors: list[Factor]) -> list[str]:
        """List the columns, and the caller's variables like them, that factors use."""
        expressions = [self._expressions[factor.label] for factor in factors]
        return list(dict.fromkeys(n for e in expressions for n in e.columns.values()))

    def callers_names(self) -> dict[str, Any]:
        """Return the caller's functions and values, as they are for the rows used."""
        names: dict[str, Any] = {}
        for expression in self._expressions.values():
            names |= expression.callers_names
            names |= {c.name: self._frame[c.name] for c in expression.outside_columns}
        return names

    def is_self_contained(self, namespace: Mapping[str, Any]) -> bool:
        """Tell whether it uses only built-in functions that `namespace` leaves alone.

        If so, the formula means the same wherever it is evaluated.
        """
        return all(e.is_self_contained(namespace) for e in self._expressions.values())

    def on_its_own_rows(self) -> "Design":
        """Return a copy whose `rows` refer to a frame of only the rows used."""
        design = copy.copy(self)
        design.rows = np.arange(len(self.rows))
        return design

    def detached(self, module: str | None) -> "Design":
        """Return a copy that is safe from later changes to the user's variables.

        `module` names the user's module, whose functions are copied too.
        """
        snapshots = Snapshots(module)
        design = self._with_each(lambda expression: expression.detached(snapshots))
        design._is_detached = True
        return design

    def to_be_rebuilt(self) -> "Design":
        """Return a copy that is marked as `is_rebuilt`."""
        design = copy.copy(self)
        design.is_rebuilt = True
        return design

    def rebuilt(self, frame: pl.DataFrame, *, gives_response: bool = False) -> "Design":
        """Evaluate the formula on other rows, learning its knots and means afresh.

        Factors keep their levels, so a level that the rows lack has a column of zeros.
        There is no `basis`: it is left to the solver to find what it cannot estimate.
        `gives_response` is as for `encode_resampled`.
        """
        design = self._with_each(Expression.afresh)
        design._is_detached, design._height_given = False, frame.height
        design.rows, design._frame, y = self._resampled(frame, gives_response)
        if len(design.rows) == 0:
            raise InputError("No row has all of the model's columns.")
        design._rows_given, design.is_rebuilt = design.rows, True
        vars(design).pop("basis", None)
        design.sample = design._sample(design._frame, y)
        design.terms = design._encoder.names
        design._refuse_non_finite(design.sample, "row")
        return design

    def outside_columns(self) -> list[pl.Series]:
        """Return the caller's variables that act as columns, for the rows used."""
        expressions = self._expressions.values()
        names = {c.name: None for e in expressions for c in e.outside_columns}
        return [self._frame[name] for name in names]

    def effects_nested_in(self, clusters: Ints | None) -> Flags | None:
        """Mark each absorbed effect whose every level lies within one cluster."""
        effects = self.sample.effects
        if effects is None or clusters is None:
            return None
        return np.array([is_nested(levels, clusters) for levels in effects.T])

    def with_effects_apart(self, nested: Flags, clusters: Ints) -> "Design":
        """Return a copy in which no two clusters share a level of a `nested` effect."""
        design = copy.copy(self)
        design.sample = apart_in_copies(self.sample, nested, clusters)
        return design

    def using_other_rows(self, factors: list[Factor]) -> list[str]:
        """List the factors like `I(x - x.mean())`, in which rows affect each other."""
        expressions = [self._expressions[factor.label] for factor in factors]
        return [e.label for e in expressions if e.uses_other_rows(self._frame)]

    def with_other_means(self) -> Sample | None:
        """Code the rows used as if `scale` and `center` had learnt other values.

        Returns None if the formula uses neither.
        """
        if not any(e.standardizes for e in self._expressions.values()):
            return None
        other = self._with_each(
            lambda e: e.with_other_means(self._frame) if e.standardizes else e
        )
        return other._sample(self._frame)

    def on_rows_used(self, value: Any) -> Any:
        """Keep the rows used of a variable with a value for each row of the data.

        Any other value is returned as it is.
        """
        is_cut = len(self.rows) < self._height_given
        if is_cut and is_column_like(value, self._height_given):
            return np.array(value)[self._rows_given]
        return value

    def has_values_of(self, other: "Design") -> bool:
        """Tell whether two designs with the same terms hold the same numbers."""
        if other is self:
            return True
        order = [other.terms.index(term) for term in self.terms]
        return _agree(self.sample, replace(other.sample, X=other.sample.X[:, order]))

    def require_unchanged(self) -> None:
        """Raise if a name that could not be copied, such as a module, has changed."""
        names = [name for e in self._expressions.values() for name in e.callers_names]
        may_change = self._is_detached and names
        if may_change and not _agree(self.sample, self._sample(self._frame)):
            raise InputError(
                f"The formula {self.formula.text!r} no longer gives the values that it "
                f"gave in bootstrap, because {listing(dict.fromkeys(names))} has "
                "changed or is random. Compute the term as a column of the data, or "
                "call bootstrap again."
            )

    def encode_resampled(
        self, frame: pl.DataFrame, *, gives_response: bool
    ) -> tuple[Ints, Sample]:
        """Code rows whose values may differ from the original's.

        With `gives_response`, a column named after a transformed response, such as
        `log(y)`, is that response. Returns the usable rows' positions and arrays.
        """
        rows, usable, y = self._resampled(frame, gives_response)
        if len(rows) == 0:
            return rows, self.sample.take(rows)
        return rows, self._sample(usable, y)

    def encode_new(self, frame: pl.DataFrame) -> Sample:
        """Code the rows to predict for, which need no response."""
        if names := self.formula.effect_columns:
            raise InputError(
                f"A prediction needs the effects of {listing(names)}, which are not "
                "estimated when they are absorbed. Write them as terms, as in 'y ~ x + "
                f"C({names[0]})', unless they are the clusters. Or use "
                "tb.derive_terms for a difference that depends on the slopes alone."
            )
        factors = [*self.formula.predictors, *self.formula.offsets]
        self.require_unchanged()
        for label in self.using_other_rows(factors):
            raise InputError(
                f"The term {label} depends on the other rows, so it would mean "
                "something else on new rows, even with rebuild=True. Use center() or "
                "scale(), which remember the data, or compute it as a column first."
            )
        frame = like_the_data(frame, self._frame.schema, self.columns_of(factors))
        sample = self.encode_predictors(frame)
        self._refuse_non_finite(sample, "`new_data` row")
        return sample

    def encode_predictors(self, frame: pl.DataFrame) -> Sample:
        """Code complete rows as X and an offset, without any check."""
        X, zeros = self._encoder.encode(frame), np.zeros(frame.height)
        return Sample(X, zeros, zeros + 1, self._offset(frame))

    def require_row_wise(self, factors: list[Factor]) -> None:
        """Refuse a term like `I(x - x.mean())`, whose meaning shifts with the rows."""
        self.require_unchanged()
        for label in [] if self.is_rebuilt else self.using_other_rows(factors):
            raise InputError(
                f"The term {label} depends on the other rows, so it would mean "
                "something else on new rows. To compute it afresh in each resample, "
                "use tb.fit_each(..., rebuild=True). To hold it fixed, use center() or "
                "scale(), or compute it as a column first."
            )

    def _with_each(self, change: Callable[[Expression], Expression]) -> "Design":
        """Return a copy in which `change` has replaced each expression."""
        design = copy.copy(self)
        design._expressions = {k: change(e) for k, e in self._expressions.items()}
        design._encoder = self._encoder.using(design._expressions)
        design._first_stage = self._first_stage.using(design._expressions)
        return design

    def _resampled(
        self, frame: pl.DataFrame, gives_response: bool
    ) -> tuple[Ints, pl.DataFrame, Floats | None]:
        """Return the usable rows' positions and values, and their response if given."""
        response = self.formula.response
        is_given = gives_response and response.label in frame.columns
        is_given &= not response.is_column
        factors = self.formula.factors[is_given:]
        rows, usable = self._usable(frame, factors, is_original=False)
        y = floats(frame.get_column(response.label))[rows] if is_given else None
        return rows, usable, y

    def _usable(
        self, frame: pl.DataFrame, factors: list[Factor], *, is_original: bool
    ) -> tuple[Ints, pl.DataFrame]:
        """Return the positions and values of the rows that these factors can use."""
        formula = self.formula
        columns = [*self.columns_of(factors), *formula.effect_columns]
        require_columns(frame, columns, "The formula")
        rows, usable = usable_rows(frame, columns, self.weights, tell=is_original)
        kept = np.ones(len(rows), bool)
        if formula.counts_trials and len(rows):
            kept &= self._trials(usable)[1] > 0
        if is_original and (codes := effect_codes(formula, usable)) is not None:
            check_effects(formula, usable)
            kept &= ~singletons(codes)
        if is_original and not kept.any():
            raise InputError(
                f"No row can be used for {formula.text!r}: each has no trials, or is "
                "alone in a level of a fixed effect, which then fits it exactly. Check "
                "the columns, and absorb only those that label groups of rows."
            )
        return rows[kept], usable if kept.all() else usable[np.flatnonzero(kept)]

    def _sample(self, frame: pl.DataFrame, y: Floats | None = None) -> Sample:
        """Compute the arrays of usable rows. `y` is the response, if already known."""
        formula, weights = self.formula, np.ones(frame.height)
        if self.weights is not None:
            weights = floats(frame.get_column(self.weights))
        if formula.counts_trials:
            successes, trials = self._trials(frame)
            y, weights = successes / trials, weights * trials
        y = self._response(frame) if y is None else y
        return Sample(
            self._encoder.encode(frame),
            y,
            weights,
            self._offset(frame),
            instruments=self._first_stage.encode(frame)
            if formula.instruments
            else None,
            effects=effect_codes(formula, frame),
            counts_trials=formula.counts_trials,
        )

    def _trials(self, frame: pl.DataFrame) -> tuple[Floats, Floats]:
        response = self._expressions[self.formula.response.label]
        return successes_and_trials(response, frame)

    def _numbers(self, factor: Factor, frame: pl.DataFrame) -> Floats:
        expression = self._expressions[factor.label]
        return as_numbers(expression, expression.evaluate(frame), frame.height)

    def _learn_outcomes(self) -> Outcomes | None:
        response = self._expressions[self.formula.response.label]
        types = [self._frame.schema[name] for name in response.columns.values()]
        # Plain text is also evaluated as an ordered category, with capitals first.
        is_ordered = not response.factor.is_column or types == [pl.Enum]
        found = Outcomes.of(response.evaluate(self._frame), is_ordered=is_ordered)
        if found is not None:
            labels, is_column = [found.zero, found.one], response.factor.is_column
            warn_of_misread_levels(response.label, labels, is_column=is_column)
        return found

    def _response(self, frame: pl.DataFrame) -> Floats:
        if self.outcomes is not None:
            response = self._expressions[self.formula.response.label]
            y = self.outcomes.encode(response.label, response.evaluate(frame))
            return as_numbers(response, y, frame.height)
        if self.response_categories is None:
            return self._numbers(self.formula.response, frame)
        (name,) = self.columns_of([self.formula.response])
        return category_codes(frame[name], self.response_categories)

    def _offset(self, frame: pl.DataFrame) -> Floats:
        offsets = [self._numbers(factor, frame) for factor in self.formula.offsets]
        return sum(offsets, np.zeros(frame.height))

    def _refuse_non_finite(self, sample: Sample, noun: str) -> None:
        if sample.finite_rows().all():
            return
        offsets = " + ".join(factor.label for factor in self.formula.offsets)
        labels = [self.formula.response.label, offsets, *self.terms]
        columns = [sample.y, sample.offset, *sample.X.T]
        if sample.instruments is not None:
            labels += self._first_stage.names
            columns += [*sample.instruments.T]
        for label, values in zip(labels, columns, strict=True):
            if count := int((~np.isfinite(values)).sum()):
                raise InputError(
                    f"The term {label} is infinite or undefined in "
                    f"{counted(count, noun)}. The usual causes are an infinite value, "
                    "the log of zero or of a negative number, and division by zero. "
                    "Filter those rows out or change the term; make a lag a column of "
                    "the data first."
                )


def _is_two_labels(response: Expression, frame: pl.DataFrame) -> bool:
    """Tell whether a response is a column of text or categories with two values."""
    if not response.factor.is_column:
        return False
    column = frame.get_column(response.columns[response.factor.code])
    is_text = column.dtype in (pl.String, pl.Categorical, pl.Enum)
    return is_text and column.drop_nulls().n_unique() == 2


def _agree(first: Sample, second: Sample) -> bool:
    """Compare two samples, to within the rounding of each column."""
    pairs = [(first.X, second.X), (first.y, second.y), (first.offset, second.offset)]
    if first.instruments is not None and second.instruments is not None:
        pairs.append((first.instruments, second.instruments))
    return all(
        a.shape == b.shape and (abs(a - b) <= _ROUNDING * abs(a).max(axis=0)).all()
        for a, b in pairs
    )
