"""A fitted statsmodels model's mean for new rows, if the formula alone decides it."""

from __future__ import annotations

from typing import Any

import numpy as np

from tidyboot.errors import InputError
from tidyboot.lazy import pd
from tidyboot.support.arrays import Floats

_BY_HAND = (
    "tb.map_each, with a function that fits the model to its frame and returns the "
    "predictions that you want as a dict of numbers."
)


def predict(results: Any, new_rows: pd.DataFrame) -> Floats:
    """Predict one mean for each row of design columns."""
    _refuse_other_inputs(getattr(results, "model", None))
    try:
        predicted = results.predict(new_rows)
    except Exception as error:
        raise InputError(
            f"The model could not predict from the formula's terms alone "
            f"({type(error).__name__}: {error}). Put every predictor in the formula, "
            f"or use {_BY_HAND}"
        ) from error
    if np.shape(predicted) != (len(new_rows),):
        raise InputError(
            f"This model does not predict one mean for each row. Use {_BY_HAND}"
        )
    return np.asarray(predicted, dtype=np.float64)


def _refuse_other_inputs(model: Any) -> None:
    """Refuse the arrays that statsmodels would quietly leave out for new rows."""
    for name in ("exposure", "offset"):
        values = getattr(model, name, None)
        # An exposure is held as its log, so an exposure of 1 is zeros too.
        if values is not None and np.any(values):
            raise InputError(
                f"The model has an {name} of its own, and its value for other rows "
                "is not known. Write it in the formula, as in 'y ~ x + "
                "offset(log(t))' for an exposure t, with model='poisson' or "
                f"tb.GLM(family). For other models use {_BY_HAND}"
            )
    inflation = getattr(model, "exog_infl", None)
    if inflation is not None and (np.asarray(inflation) != 1).any():
        raise InputError(
            "The model has predictors of its own in `exog_infl`, and their values for "
            f"other rows are not known. Use {_BY_HAND}"
        )
