"""The rows of a design as they would be if some variables had other values.

An average effect compares a model's predictions for the same rows under two settings,
such as everyone treated and no one treated. A variable is changed in the data, and the
formula is then evaluated again, so the change reaches every interaction, power, log
and spline that uses it. For a slope, the design's derivative in the variable is taken
by central differences.
"""

import itertools
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from tidyboot.algebra.sample import Sample
from tidyboot.errors import InputError, InputTypeError, listing, suggestion
from tidyboot.formulas.design import Design
from tidyboot.formulas.encoding import unseen_levels
from tidyboot.formulas.parser import Factor
from tidyboot.inputs.frames import floats, pick
from tidyboot.lazy import pd
from tidyboot.support.arrays import Flags, Floats, Ints
from tidyboot.support.memory import require_memory

# A step is this share of the variable's SD, or of its own size where that is smaller,
# as a log needs. The floor, a share of the SD, keeps it clear of rounding.
_STEP, _SMALLEST_STEP = 1e-5, 1e-9
Values = tuple[tuple[str, Any], ...]


class Setting(NamedTuple):
    """Values given to every row, and the variable to take a slope in, if any."""

    values: Values
    along: str | None = None


class Effect(NamedTuple):
    """One term: the average under a setting, compared with that under any `baseline`.

    `contrast` is "slope", "difference", "ratio" or "mean".
    """

    term: str
    contrast: str
    variable: str | None
    at: Values
    setting: Setting
    baseline: Setting | None = None


class Changed(NamedTuple):
    """Some rows under a setting. For a slope, also their derivative and its steps."""

    rows: Sample
    derivative: Sample | None = None
    steps: Floats | None = None

    def take(self, chosen: Ints | Flags | slice) -> "Changed":
        if self.derivative is None or self.steps is None:
            return Changed(self.rows.take(chosen))
        return Changed(
            self.rows.take(chosen), self.derivative.take(chosen), self.steps[chosen]
        )


class Counterfactuals:
    """The effects that were asked for, and the settings whose averages they need.

    With no `variables`, they are the average predictions at `at`, or if that is empty
    the effect of each predictor that the `contrast` suits and that is not `held`.
    `original` is the whole sample's design, of which `design` may be a rebuilt copy. It
    decides each variable's levels, so that a term means the same in every resample.
    """

    def __init__(
        self,
        design: Design,
        variables: Sequence[str],
        at: object,
        contrast: str,
        held: Sequence[str],
        original: Design,
    ) -> None:
        self._design, self._original, self._contrast = design, original, contrast
        formula = design.formula
        factors = [factor for term in formula.terms for factor in term]
        design.require_unchanged()
        for label in design.using_other_rows([*factors, *formula.offsets]):
            raise InputError(
                f"The term {label} depends on the other rows, so it would mean "
                "something else once every row is changed, even with rebuild=True. "
                "Use center() or scale(), which remember the data, or compute it as "
                "a column first."
            )
        self._predictors = design.columns_of(factors)
        self._columns = design.columns_of([*factors, *formula.offsets])
        self._held = [*held, *formula.effect_columns]
        self._held += design.columns_of([f for f in factors if _is_absorbed(f, design)])
        grid = self._grid(at)
        if not variables and not grid[0]:
            variables = self._default_variables()
        self.effects = [
            effect
            for name in variables
            for point in grid
            for effect in self._effects_of(name, point)
        ] or [Effect(f"mean{_at(p)}", "mean", None, p, Setting(p)) for p in grid]
        self._refuse_what_cannot_apply()
        needed = (own for e in self.effects for own in (e.setting, e.baseline) if own)
        self.settings = list(dict.fromkeys(needed))
        require_memory(
            16.0 * design.sample.X.size * len(self.settings),
            f"Averaging under {len(self.settings):,} settings of the variables",
            "Name fewer `variables`, or fewer values in `at`.",
        )

    def encode(self, frame: pl.DataFrame) -> dict[Setting, Changed]:
        """Code complete rows under each setting."""
        frame, coded = pick(frame, self._columns), {}
        for values, settings in itertools.groupby(self.settings, lambda s: s.values):
            changed = frame.with_columns(
                pl.lit(value, _type_for(frame[name])).alias(name)
                for name, value in values
            )
            rows = self._design.encode_predictors(changed)
            for own in settings:
                slope = () if own.along is None else self._slope(changed, own.along)
                coded[own] = Changed(rows, *slope)
        return coded

    def require_finite(self, coded: Mapping[Setting, Changed]) -> None:
        """Raise if the formula, or its slope, is undefined under some setting."""
        for (values, along), (rows, derivative, _) in coded.items():
            if not rows.finite_rows().all():
                raise InputError(
                    f"The formula is infinite or undefined{_at(values)}, as the log of "
                    "0 is. Choose other values in `at`."
                )
            if derivative is not None and not derivative.finite_rows().all():
                raise _no_slope(str(along), "has no finite slope in some rows")

    def _slope(
        self, frame: pl.DataFrame, name: str, share: float = 1
    ) -> tuple[Sample, Floats]:
        """Return the derivative of X and of the offset in a column, and the steps."""
        x, spread = floats(frame[name]), floats(self._design.frame[name]).std() or 1
        sizes = np.where(x == 0, spread, np.minimum(abs(x), spread))
        steps = share * np.maximum(_STEP * sizes, _SMALLEST_STEP * spread)
        low, high = (
            self._design.encode_predictors(frame.with_columns(pl.Series(name, moved)))
            for moved in (x - steps, x + steps)
        )
        run = (x + steps) - (x - steps)
        with np.errstate(all="ignore"):
            X, offset = (
                (high.X - low.X) / run[:, None],
                (high.offset - low.offset) / run,
            )
        if (X[0] == X).all() and (offset == offset[0]).all():
            X = np.broadcast_to(X[0], X.shape)
        return Sample(X, low.y, low.weights, offset), steps

    def _default_variables(self) -> list[str]:
        names = [name for name in self._predictors if name not in self._held]
        if self._contrast == "ratio":
            names = [name for name in names if self._levels(name)] or names
        if not names:
            raise InputError(
                "The formula has no predictor whose effect could be averaged, apart "
                "from any that `by` or fixed effects hold constant. Use tb.fit_each "
                "for its coefficients."
            )
        return names

    def _levels(self, name: str) -> list[Any] | None:
        """List a variable's levels, baseline first; None if it is a quantity."""
        column = self._original.frame[name]
        if (levels := self._original.levels_of(name)) is not None:
            return levels
        if column.dtype.is_numeric():
            return [0, 1] if np.isin(floats(column), (0, 1)).all() else None
        if column.dtype.is_temporal():
            raise InputError(
                f"{name!r} holds dates or times, which have no one scale for a slope. "
                "Make it a number in the data, or name other `variables`."
            )
        is_ordered = column.dtype == pl.Enum
        return [*column.unique().sort()] if is_ordered else sorted(column.unique())

    def _effects_of(self, name: str, at: Values) -> list[Effect]:
        self._require_free(name, "`variables`", self._predictors)
        if (levels := self._levels(name)) is None:
            self._require_smooth(name)
            return [Effect(name + _at(at), "slope", name, at, Setting(at, name))]
        if name in dict(at):
            raise InputError(
                f"The effect of {name!r} compares its levels, so `at` cannot fix it. "
                "For the average prediction at each level, leave `variables` out."
            )
        baseline, *others = (Setting((*at, (name, level))) for level in levels)
        terms = [name] if levels == [0, 1] else [f"{name}[T.{v}]" for v in levels[1:]]
        return [
            Effect(term + _at(at), self._contrast, name, at, own, baseline)
            for term, own in zip(terms, others, strict=True)
        ]

    def _require_smooth(self, name: str) -> None:
        """Refuse a slope through a step such as I(x > 2), which it would ignore."""
        frame = pick(self._design.frame, self._columns)
        others = frame.with_columns(frame[name].gather(np.roll(range(len(frame)), 1)))
        moves = self._design.encode_predictors(others).X != self._design.sample.X
        try:
            slopes, again = (self._slope(frame, name, share)[0].X for share in (1, 4))
        except InputError:  # It makes a factor, whose levels a step leaves.
            raise _no_slope(name, "enters the formula in steps") from None
        is_flat = moves.any(axis=0) & ~slopes.any(axis=0)
        jumps = abs(slopes - again) > 0.5 * abs(slopes).max(axis=0)
        if is_flat.any() or jumps.any():
            raise _no_slope(name, "enters the formula in steps")

    def _require_free(self, name: str, argument: str, known: Sequence[str]) -> None:
        if not known:
            raise InputError(
                f"{argument} names {name!r}, but the formula has no predictors. Add it "
                "to the formula."
            )
        if name not in known:
            raise InputError(
                f"{argument} names {name!r}, but the formula's predictors are "
                f"{listing(known)}. Name a column as it is in the data, without log() "
                f"or C().{suggestion(str(name), known)}"
            )
        if name in self._held:
            raise InputError(
                f"{name!r} cannot be changed, as it labels a `by` group, or fixed "
                f"effects absorb some or all of its effect. Take it out of {argument}. "
                "For a difference-in-differences estimate, use tb.fit_each."
            )

    def _grid(self, at: object) -> list[Values]:
        """Check `at`, and list every combination of its values."""
        if not isinstance(at, Mapping | None):
            raise InputTypeError(
                "`at` must be a dict from columns to a value or a list of values, as "
                "in at={'age': [20, 40]}."
            )
        choices = []
        for name, given in (at or {}).items():
            self._require_free(name, "`at`", self._columns)
            is_several = pd.api.types.is_list_like(given)
            values = [self._value(name, v) for v in (given if is_several else [given])]
            if not values:
                raise InputError(f"`at` has no value for {name!r}. Give one or more.")
            choices.append([(name, value) for value in dict.fromkeys(values)])
        return list(itertools.product(*choices))

    def _value(self, name: str, value: Any) -> Any:
        """Check a value for a column, and return it as a plain Python value."""
        value = value.item() if isinstance(value, np.generic) else value
        dtype = self._design.frame.schema[name]
        if dtype.is_numeric() and self._design.levels_of(name) is None:
            if isinstance(value, Real):
                return value
            raise InputTypeError(f"`at` needs numbers for {name!r}, not {value!r}.")
        levels = self._levels(name) or []
        if value not in levels:
            raise unseen_levels(name, [value], levels)
        return levels[levels.index(value)]

    def _refuse_what_cannot_apply(self) -> None:
        formula, is_ratio = self._design.formula, self._contrast == "ratio"
        for effect in self.effects:
            if is_ratio and effect.baseline is None:
                raise InputError(
                    "contrast='ratio' compares the levels of a factor or of a 0/1 "
                    f"column, and {effect.term!r} is a {effect.contrast}. Leave "
                    "`contrast` out. For a ratio between two values, get the average "
                    "predictions with `at`, and divide them with tb.derive_terms."
                )
            if formula.effects and effect.contrast in ("mean", "ratio"):
                raise InputError(
                    f"A {effect.contrast} of predictions needs the effects of "
                    f"{listing(formula.effect_columns)}, which are not estimated when "
                    "they are absorbed. Write them as terms, as in 'y ~ x + "
                    f"C({formula.effect_columns[0]})'."
                )
        if is_ratio and formula.response.label.startswith("log("):
            raise InputError(
                "A ratio of average logs has no meaning. Leave `contrast` out, and "
                "summarize with exponentiate=True for a ratio of geometric means."
            )


def _is_absorbed(factor: Factor, design: Design) -> bool:
    """Tell whether a factor is part of a term that the fixed effects have absorbed."""
    part = re.compile(rf"(^|:){re.escape(factor.label)}($|:|\[)")
    return any(map(part.search, design.left_out))


def _type_for(column: pl.Series) -> Any:
    return pl.Float64 if column.dtype.is_numeric() else column.dtype


def _at(values: Values) -> str:
    """Write values for the name of a term, as in " at age=20, sex=male"."""
    parts = [f"{n}={v:.12g}" if isinstance(v, float) else f"{n}={v}" for n, v in values]
    return " at " * bool(parts) + ", ".join(parts)


def _no_slope(name: str, why: str) -> InputError:
    return InputError(
        f"{name!r} {why}, so it has no average slope. Name other `variables`, or leave "
        "that out and compare average predictions, as with "
        f"at={{{name!r}: [low, high]}}."
    )
