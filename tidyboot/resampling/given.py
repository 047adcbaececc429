"""The `resamples` argument of a fitting verb, and the way to its plan."""

from collections.abc import Sequence

import polars as pl

from tidyboot.errors import InputError
from tidyboot.formulas.usable_rows import weight_columns
from tidyboot.inputs.frames import as_frame, samples_as_table
from tidyboot.resampling.long_frame import plan_of
from tidyboot.resampling.null_plan import weights_in
from tidyboot.resampling.plan import RESAMPLES_IN_A_FINGERPRINT, Plan
from tidyboot.resampling.recovery.permutations import RecoveredPermutations
from tidyboot.resampling.recovery.plan import RecoveredPlan
from tidyboot.resampling.recovery.reweighted import main_weights, recover_reweighted
from tidyboot.resampling.recovery.simulations import columns_needed, recover_simulations
from tidyboot.resampling.recovery.two_way import RecoveredTwoWay
from tidyboot.support.column_names import (
    BOOKKEEPING,
    NULL_MARKER,
    REPLICATE_MARKER,
    RESAMPLE,
    SHUFFLED,
    SOURCE_ROW,
    TWO_WAY_DRAWS,
    WEIGHT,
)


class GivenResamples:
    """A long frame, whose plan is either stored in it or inferred from its rows.

    Recovery checks only the columns that will be read, so it waits until the verb has
    chosen them from `columns`.
    """

    def __init__(self, resamples: object, data: object) -> None:
        self._data = None if data is None else as_frame(samples_as_table(data))
        self._plan = plan = plan_of(resamples)
        if plan and plan.sampling_weights and self._data is not None:
            raise InputError("Replicate weights know their data. Leave `data` out.")
        if plan and (self._data is None or plan.dataset.came_from(self._data)):
            self.columns, self.design = plan.data.columns, plan.design
            self.is_weighted = plan.meaning.is_weighted
            self.default_model = plan.default_model
            self._sampling_weights = plan.sampling_weights
            return
        if not isinstance(resamples, pl.LazyFrame):
            resamples = as_frame(resamples, "resamples").lazy()
        self._plan, self._rows, self.design = None, resamples, None
        names = resamples.collect_schema().names()
        self.columns = [name for name in names if name not in BOOKKEEPING]
        self.is_weighted, self.default_model = WEIGHT in names, Plan.default_model
        self._sampling_weights = (
            main_weights(resamples) if REPLICATE_MARKER in names else None
        )
        if RESAMPLE not in names:
            raise InputError(
                "`resamples` has no `resample` column. Pass the frame that "
                "tb.bootstrap(data) returns; for one fit to the data, use tb.tidy_fit."
            )

    def own_weights(self, weights: str | None) -> str | None:
        """Return the weights to use beside the resamples' own, which always apply.

        Those of a survey's replicates are its main weights.
        """
        main = self._sampling_weights
        if weights is None or (
            self.is_weighted and weight_columns(weights) == [WEIGHT]
        ):
            return main
        if main not in (None, weights):
            raise InputError(
                f"These replicates go with the main weights in {main!r}, which are "
                "applied already. Leave `weights` out."
            )
        return weights

    def model_weights(self, weights: str | None) -> str | None:
        """Return the weights of a regression: by default, those of the resamples."""
        if weights is not None or self._sampling_weights is not None:
            return self.own_weights(weights)
        if self._plan is not None:
            return None if self.design is None else self.design.weights
        if SHUFFLED not in self._rows.collect_schema():
            return None
        markers = self._rows.select(SHUFFLED).head(1).collect().to_series()
        return weights_in(str(markers.first()))

    def plan(
        self,
        columns: Sequence[str],
        response: str | None = None,
        keep_clusters: bool = False,
    ) -> Plan:
        """Return a plan that has `columns`, and a resampled `response` if there is."""
        if self._plan is not None:
            return self._plan
        wanted, names = {*BOOKKEEPING, *columns, response}, self._rows.collect_schema()
        wanted.update(columns_needed(self._rows) if NULL_MARKER in names else ())
        kept = [i for i, name in enumerate(names) if name in wanted]
        rows = as_frame(self._rows.select(pl.nth(kept)), "resamples")
        used = [name for name in columns if name in self.columns]
        plan: Plan
        in_order = self._rows
        if SHUFFLED in names:
            plan = RecoveredPermutations(rows, self._data)
            in_order = in_order.sort(RESAMPLE, SOURCE_ROW)
        elif REPLICATE_MARKER in names:
            plan = recover_reweighted(rows, used, self._data)
            in_order = in_order.sort(RESAMPLE, SOURCE_ROW)
        elif NULL_MARKER in names:
            plan = recover_simulations(rows, self._data)
        elif any(name in names for name in TWO_WAY_DRAWS):
            plan = RecoveredTwoWay(rows, used, self._data)
        else:
            plan = RecoveredPlan(rows, used, self._data, keep_clusters)
        first = plan.rows(0, min(plan.B, RESAMPLES_IN_A_FINGERPRINT))
        plan.first_rows = in_order.head(first.frame.height).collect()
        if self._data is None or plan.meaning.is_null:
            # Unread columns stay as names, so that an error can suggest the nearest.
            unread = [name for name in self.columns if name not in plan.data.columns]
            plan.data = plan.data.with_columns(pl.lit(None).alias(n) for n in unread)
        return plan
