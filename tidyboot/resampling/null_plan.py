"""What permutations test, whether they are drawn from a seed or read from rows."""

import json
import re
from abc import abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np

from tidyboot.errors import InputError, listing, warn
from tidyboot.formulas.design import Design
from tidyboot.formulas.usable_rows import weight_columns
from tidyboot.inputs.frames import gaps
from tidyboot.models.linear.ols import refuse_instruments
from tidyboot.resampling.plan import Plan, Regression
from tidyboot.resampling.schemes.base import method_label
from tidyboot.support.arrays import Flags, Floats, Ints
from tidyboot.support.column_names import SHUFFLED

# A variance this much larger than the null distribution's makes a 5% test a 7.5% one.
_MOST_INFLATION = 1.2
# The data's variance must also exceed that of so many permutations by so many SDs.
_PERMUTATIONS_TO_JUDGE, _BEYOND_CHANCE = 30, 8


class NullPlan(Plan):
    """Resamples that show a null distribution.

    Attributes
    ----------
    shuffled
        The columns that were shuffled together, or that Freedman and Lane's test is of.
    model
        For that test, the formula as `spelt_out` gives it; otherwise empty.
    """

    shuffled: Sequence[str]
    model = ""

    @abstractmethod
    def is_unmoved(self, column: str) -> bool:
        """Tell whether shuffling would not change a column, as with the strata."""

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
        if self.model:
            is_plain = regression.is_ordinary and design.sample.is_plain
            if spelt_out(design) != self.model or not is_plain:
                raise InputError(
                    f"These permutations were made from the residuals of {self.model!r}"
                    ", so they are valid only for that model, fitted by least squares "
                    "with no other `model`, `weights` or `by`. Give permute the "
                    "formula that you want to fit, or leave `formula` out of permute."
                )
            return
        formula = design.formula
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
            warn(
                f"Values were shuffled across the groups of {listing(pooled)}, so a "
                "group's p-value is not a test within that group. Pass "
                f"strata={pooled!r} to permute.",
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
            f"formula={design.formula.text!r}. For another model, give it that "
            "predictor and pass the others as strata=.",
            topic="covariates",
        )

    def _is_inflated(self, design: Design, tested: Flags) -> bool:
        """Tell whether the data's design estimates a term less well than shuffles."""

        def variances(X: Floats) -> Floats:
            centred = X - X.mean(axis=0) * design.basis.has_intercept
            scales = np.linalg.norm(centred, axis=0)
            scales[scales == 0] = 1
            inverse = np.linalg.pinv(centred.T @ centred / np.outer(scales, scales))
            return np.asarray((np.diag(inverse) / scales**2)[tested])

        batch = self.rows(
            0, min(self.B, _PERMUTATIONS_TO_JUDGE), design.formula.columns
        )
        usable, sample = design.encode_resampled(batch.frame, gives_response=False)
        if not sample.finite_rows().all():
            return False
        edges = np.flatnonzero(np.diff(batch.resample_of_row[usable])) + 1
        shuffles = np.array([variances(X) for X in np.split(sample.X, edges)])
        typical = shuffles.mean(axis=0)
        by_chance = typical + _BEYOND_CHANCE * shuffles.std(axis=0)
        limit = np.maximum(_MOST_INFLATION * typical, by_chance)
        return bool((variances(design.sample.X) > limit).any())


def terms_using(design: Design, columns: Sequence[str]) -> Flags:
    """Mark the columns of X that are computed from any of `columns`."""
    return np.array([not {*own}.isdisjoint(columns) for own in design.term_columns])


def spelt_out(design: Design) -> str:
    """Write a formula in a way that does not depend on the order of its terms."""
    formula = design.formula
    terms = [":".join(sorted(f.label for f in term)) or "1" for term in formula.terms]
    terms += [offset.label for offset in formula.offsets] + ["0"] * ("1" not in terms)
    return f"{formula.response.label} ~ {' + '.join(sorted(terms))}"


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
