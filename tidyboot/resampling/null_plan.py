"""What permutations test, whether they are drawn from a seed or read from rows."""

import json
import math
import re
from abc import abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl

from tidyboot.errors import InputError, listing, warn
from tidyboot.formulas.design import Design
from tidyboot.formulas.usable_rows import weight_columns
from tidyboot.inputs.frames import floats, gaps, pick
from tidyboot.models.linear.ols import refuse_instruments
from tidyboot.resampling.plan import Plan, Regression
from tidyboot.resampling.schemes.base import method_label
from tidyboot.support.arrays import Flags, Floats, Ints
from tidyboot.support.column_names import SHUFFLED

# A variance this much larger than the null distribution's makes a 5% test a 7.5% one.
_MOST_INFLATION = 1.2
# The data's variance must also exceed that of so many permutations by so many SDs.
_PERMUTATIONS_TO_JUDGE, _BEYOND_CHANCE = 30, 8
# In a table of counts, a column has at most this many values for each row, and the
# rows list at least this share of the combinations of values.
_MOST_VALUES, _FEWEST_CELLS = 0.75, 0.4
_WEIGHTED_BY = ", weighted by "
_AS_FACTOR = re.compile(r"(?:C|factor)\(\s*([^,]+?)\s*(?:,.*)?\)")


class NullPlan(Plan):
    """Resamples that show a null distribution.

    Attributes
    ----------
    shuffled
        The columns that were shuffled together, or the columns and interactions that
        Freedman and Lane's test is of.
    model
        For that test, the formula as `spelt_out` gives it; otherwise empty.
    """

    shuffled: Sequence[str]
    model = ""

    @abstractmethod
    def is_unmoved(self, column: str) -> bool:
        """Tell whether shuffling would not change a column, as with the strata."""

    @abstractmethod
    def _stratum_of_row(self) -> Ints:
        """Give the group of rows within which each row is shuffled."""

    def matched_sets(self) -> Ints | None:
        if self.model:  # Only the response changes.
            return None
        strata = self._stratum_of_row()
        _, firsts, codes = np.unique(strata, return_index=True, return_inverse=True)
        return np.asarray(np.argsort(np.argsort(firsts))[codes])

    @property
    def marker(self) -> str:
        """The text of the long frame's marker column, which `read_marker` reads."""
        columns = json.dumps([*self.shuffled], ensure_ascii=False)
        return f"{columns} in {self.model}" if self.model else columns

    def sides(self, columns: Iterable[str]) -> set[bool]:
        return {
            name in self.shuffled
            for name in columns
            if name not in self.data.columns or not self.is_unmoved(name)
        }

    def variance_share(self, sizes: Ints) -> Floats:
        return np.ones(len(sizes))

    def untested(self, design: Design, parameters: Sequence[str]) -> list[str]:
        tested = self._tested(design)
        if not tested.any():  # Only the `by` groups are shuffled.
            return []
        verdicts = dict(zip(design.terms, tested.tolist(), strict=True))
        # A callable model has names of its own, such as a term's for each outcome.
        names = "|".join(re.escape(t.replace(" ", "")) for t in verdicts if verdicts[t])
        mentions = re.compile(rf"(?<![\w.])({names})(?!\w)").search
        return [
            name
            for name in parameters
            if not verdicts.get(name, mentions(name.replace(" ", "")))
        ]

    def _check_model(self, regression: Regression) -> None:
        """Refuse a model that the shuffle does not test, or tests wrongly."""
        design, _, by = regression
        refuse_instruments(design.sample)
        formula = design.formula
        if design.weights is not None:
            self.check_weights(design.weights, [*formula.columns, *by])
        if self.model:
            is_same = regression.model.is_least_squares and not by
            if spelt_out(design) != self.model or not is_same:
                raise InputError(
                    f"These permutations were made from the residuals of {self.model!r}"
                    ", so they are valid only for that model, fitted by least squares "
                    "with no other `model`, `weights` or `by`. Give permute the "
                    "formula and weights that you want to fit, or leave `formula` out "
                    "of permute."
                )
            self._warn_of_interactions(design, self._tested(design))
            return
        used = design.columns_of(formula.factors)
        if outside := [name for name in used if name not in self.data.columns]:
            raise InputError(
                f"{listing(outside)} in the formula is not a column of the data. Add "
                "it as one before you call permute."
            )
        own = design.columns_of([formula.response, *formula.offsets])
        own += weight_columns(design.weights)
        if len(side := self.sides(own)) > 1:
            raise InputError(
                f"{listing(own)} belong together as the response with its offset or "
                "weights, but only some were shuffled. Give permute the predictor that "
                "you want to test, or all of these."
            )
        tested = self._tested(design)
        if not side or not (tested.any() or self.sides(by) - side):
            raise InputError(
                f"Shuffling {listing(self.shuffled)} tests no term of {formula.text!r}"
                ", as the response keeps its predictors. Give permute only the "
                "predictor that you want to test."
            )
        self._warn_of_gaps([*formula.columns, *weight_columns(design.weights)])
        if tested.any():
            effects = formula.effect_columns
            is_within = self.meaning.is_clustered or any(map(self.is_unmoved, effects))
            self._warn_of_pooling([*by, *([] if is_within else effects[:1])])
            self._warn_of_covariates(design, tested, is_response_shuffled=True in side)
            self._warn_of_interactions(design, tested)

    def check_weights(self, weights: str, columns: Sequence[str]) -> None:
        counts = floats(self.data.get_column(weights))
        counts = counts[np.isfinite(counts)]
        if (counts % 1).any() or not (counts > 1).any():
            return
        others = [name for name in self.data.columns if name != weights]
        used = [name for name in others if name in columns]
        if any(_lists_cells(pick(self.data, own)) for own in (used, others) if own):
            warn(
                f"The data looks like a table of counts in {weights!r}, but its "
                f"{self.data.height:,} rows were shuffled, and not the "
                f"{counts.sum():,.0f} individuals, so the p-value is wrong. Pass "
                f"frequency={weights!r} to permute, and leave `weights` out.",
                topic="table of counts",
            )

    def check_columns(self, numbers: Sequence[str], labels: Sequence[str]) -> None:
        self._warn_of_gaps(numbers)
        if len(self.sides(numbers)) > 1 or self.model:
            self._warn_of_pooling(labels)

    def _tested(self, design: Design) -> Flags:
        """Mark the terms with a column that the shuffle parts from the response."""
        if self.model:
            return terms_using(design, self.shuffled)
        side = self.sides(design.columns_of([design.formula.response]))
        columns = design.columns_of(design.formula.predictors)
        return terms_using(design, [c for c in columns if self.sides([c]) - side])

    def _warn_of_interactions(self, design: Design, tested: Flags) -> None:
        """Warn if an interaction is tested along with a term that it contains."""
        terms = [own for own, t in zip(design.term_columns, tested, strict=True) if t]
        wider = [own for own in terms if any({*part} < {*own} for part in terms)]
        if wider:
            name = ":".join(wider[-1])
            warn(
                f"The p-value of {name!r} is not a test of that interaction, nor are "
                "the others tests of main effects: every row tests that "
                f"{self.meaning.hypothesis}. To test the interaction by least squares, "
                f"call permute(data, {name!r}, {_as_arguments(design)}). To "
                "test a main effect, leave the interaction out of the formula.",
                topic="interaction",
            )

    def _warn_of_gaps(self, columns: Sequence[str]) -> None:
        known = [name for name in columns if name in self.data.columns]
        if holed := [name for name in known if gaps(self.data.get_column(name)).any()]:
            warn(
                f"The rows with missing values in {listing(holed)} took part in the "
                "shuffle, so the groups that are compared change in size and the "
                "p-value may be wrong. Drop those rows before permute, with "
                f"data.fill_nan(None).drop_nulls({holed!r}).",
                topic="shuffled gaps",
            )

    def _warn_of_pooling(self, by: Sequence[str]) -> None:
        if pooled := [name for name in by if self.sides([name]) == {False}]:
            fix = f"Pass strata={pooled!r} to permute."
            if self.meaning.is_clustered:
                fix += " If a cluster spans groups, permute each group's rows apart."
            warn(
                f"Values were shuffled across the groups of {listing(pooled)}, so a "
                f"group's p-value is not a test within that group. {fix}",
                topic="pooled",
            )

    def _warn_of_covariates(
        self, design: Design, tested: Flags, *, is_response_shuffled: bool
    ) -> None:
        columns = design.columns_of(design.formula.predictors)
        fixed = [name for name in columns if self.sides([name]) == {False}]
        if is_response_shuffled and len(fixed) > 1:
            cause = (
                f"Shuffling the response parts it from all of {listing(fixed)}, so no "
                "p-value tests one of them while allowing for the others."
            )
        elif fixed and not is_response_shuffled and self._is_inflated(design, tested):
            cause = (
                f"In the data {listing(self.shuffled)} is related to {listing(fixed)}, "
                "but shuffling undoes that, so the p-values are too small."
            )
        else:
            return
        warn(
            f"{cause} For least squares, give permute the predictor to test and "
            f"{_as_arguments(design)}. For another model, give it that "
            "predictor and pass the others as strata=, after cutting any measurement "
            "into a few groups.",
            topic="covariates",
        )

    def _is_inflated(self, design: Design, tested: Flags) -> bool:
        """Tell whether the data's design estimates a term less well than shuffles."""

        def variances(X: Floats, weights: Floats) -> Floats:
            centre = weights @ X / weights.sum() * design.basis.has_intercept
            centred = (X - centre) * np.sqrt(weights)[:, None]
            scales = np.linalg.norm(centred, axis=0)
            scales[scales == 0] = 1
            inverse = np.linalg.pinv(centred.T @ centred / np.outer(scales, scales))
            return np.asarray((np.diag(inverse) / scales**2)[tested])

        columns = [*design.formula.columns, *weight_columns(design.weights)]
        batch = self.rows(0, min(self.B, _PERMUTATIONS_TO_JUDGE), columns)
        usable, sample = design.encode_resampled(batch.frame, gives_response=False)
        if not sample.finite_rows().all():
            return False
        edges = np.flatnonzero(np.diff(batch.resample_of_row[usable])) + 1
        pieces = np.split(sample.X, edges), np.split(sample.weights, edges)
        shuffles = np.array([*map(variances, *pieces)])
        typical = shuffles.mean(axis=0)
        by_chance = typical + _BEYOND_CHANCE * shuffles.std(axis=0)
        limit = np.maximum(_MOST_INFLATION * typical, by_chance)
        return bool((variances(design.sample.X, design.sample.weights) > limit).any())


def _lists_cells(table: pl.DataFrame) -> bool:
    """Tell whether the rows are the distinct cells of a cross-tabulation."""
    if any(dtype.is_nested() or dtype == pl.Object for dtype in table.dtypes):
        return False
    values = [column.n_unique() for column in table]
    is_coarse = max(values) <= _MOST_VALUES * table.height
    is_full = table.height / math.prod(values) >= _FEWEST_CELLS
    return is_coarse and is_full and table.n_unique() == table.height


def terms_using(design: Design, names: Sequence[str]) -> Flags:
    """Mark the columns of X that use a named column, or are a named interaction."""
    predictors = design.columns_of(design.formula.predictors)
    interactions = [columns_in(name) for name in names if name not in predictors]
    return np.array(
        [
            not {*own}.isdisjoint(names) or (len(own) > 1 and {*own} in interactions)
            for own in design.term_columns
        ]
    )


def columns_in(interaction: str) -> set[str]:
    """Return the columns that a name such as "a:b" or "C(a):b" joins."""
    parts = (part.strip() for part in interaction.split(":"))
    return {_AS_FACTOR.sub(r"\1", part).strip("`") for part in parts}


def _as_arguments(design: Design) -> str:
    """Write the arguments that give this model to permute."""
    weights = f", weights={design.weights!r}" * (design.weights is not None)
    return f"formula={design.formula.text!r}{weights}"


def hypothesis_of(tested: Sequence[str], *, has_model: bool) -> str:
    """Word what permutations test, to follow "that"."""
    is_one = len(tested) == 1
    if has_model:
        claim = "no effect, allowing for the model's other terms"
        return f"{listing(tested)} {'has' if is_one else 'have'} {claim}"
    return f"{listing(tested)} {'makes' if is_one else 'make'} no difference"


def spelt_out(design: Design) -> str:
    """Write a formula in a way that does not depend on the order of its terms."""
    formula = design.formula
    terms = [":".join(sorted(f.label for f in term)) or "1" for term in formula.terms]
    terms += [offset.label for offset in formula.offsets] + ["0"] * ("1" not in terms)
    text = f"{formula.response.label} ~ {' + '.join(sorted(terms))}"
    if effects := sorted(":".join(sorted(names)) for names in formula.effects):
        text += f" | {' + '.join(effects)}"
    return text if design.weights is None else text + _WEIGHTED_BY + design.weights


def weights_in(model: str) -> str | None:
    """Return the weights column of a model as `spelt_out` wrote it, if it has one."""
    return model.partition(_WEIGHTED_BY)[2] or None


def read_marker(text: object) -> tuple[list[str], str]:
    """Return the columns and the model that a `NullPlan.marker` names."""
    try:
        columns, end = json.JSONDecoder().raw_decode(str(text))
    except ValueError:
        columns = None
    if not isinstance(columns, list):
        raise InputError(
            f"The `{SHUFFLED}` column holds {text!r}, which permute did not write. "
            "Leave that column as it was, or call permute again."
        )
    return columns, str(text)[end:].removeprefix(" in ")


def permutation_label(has_model: bool, stratified: bool, clustered: bool) -> str:
    """Write the `method` column of a permutation test."""
    options = ["Freedman-Lane"] * has_model
    return method_label("permutation", options, stratified, clustered)
