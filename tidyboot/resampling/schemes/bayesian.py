"""Rubin's Bayesian bootstrap: every row, with Dirichlet weights."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tidyboot.resampling.batches import CountBatch, Form
from tidyboot.resampling.schemes.base import DrawnPlan, Draws, Scheme
from tidyboot.support.arrays import Floats
from tidyboot.support.column_names import WEIGHT
from tidyboot.support.meaning import BAYESIAN, Meaning


@dataclass(frozen=True)
class Bayesian(Scheme):
    """Keep every row and give it a flat Dirichlet weight, in `resample_weight`.

    The weights of a resample sum to 1. A cluster's rows share a weight, and each
    stratum keeps its share of the total. `fit_each` applies the weights, and so does
    `map_each` for means, quantiles and the like; other statistics must use them.

    See Also
    --------
    bootstrap : Takes this as `method=`.
    Case : Draw whole rows instead of weights.

    References
    ----------
    Rubin, D. B. (1981). The Bayesian bootstrap. Annals of Statistics 9, 130-134.

    Examples
    --------
    >>> import tidyboot as tb
    >>> boots = tb.bootstrap(tb.load_crime(), 10, method=tb.Bayesian(), seed=1)
    >>> round(boots["resample_weight"].sum(), 9)
    10.0
    """

    name: ClassVar[str] = "bayesian"
    meaning: ClassVar[Meaning] = BAYESIAN

    def plan_class(self) -> type[DrawnPlan]:
        return _BayesianPlan


class _BayesianPlan(DrawnPlan):
    form = Form.COUNTS

    def draws(self, start: int, stop: int) -> Draws:
        return self._weighted(self._unit_weights(start, stop))

    def batch(self, start: int, stop: int) -> CountBatch:
        weights = self._unit_weights(start, stop)
        weights *= (self.units.rows / (weights @ np.bincount(self.units.of_row)))[
            :, None
        ]
        return CountBatch(weights, copies=False, start=start)

    def unchanged(self) -> Draws:
        return self._weighted(np.ones((1, self.units.count)))

    def _weighted(self, unit_weights: Floats) -> Draws:
        draws = self._every_row(len(unit_weights))
        weights = unit_weights.take(self.units.of_row, axis=1)
        draws.values[WEIGHT] = (weights / weights.sum(axis=1, keepdims=True)).ravel()
        return draws

    def _unit_weights(self, start: int, stop: int) -> Floats:
        weights = -np.log(self.stream.uniforms(self.units.count, start, stop))
        strata = self.units.strata
        if strata is not None:
            totals = np.add.reduceat(weights[:, strata.order], strata.starts, axis=1)
            weights *= (strata.sizes / totals)[:, strata.codes]
        return weights
