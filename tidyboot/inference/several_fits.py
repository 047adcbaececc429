"""Put a dict of fits to the same resamples into one frame, with prefixed terms."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from tidyboot.errors import InputError, listing, warn
from tidyboot.inference.reader import FitsByTerm, numbers_in
from tidyboot.inputs.frames import float_column, pick
from tidyboot.support.column_names import (
    CLUSTER_COLUMNS,
    OF_THE_DATA,
    RESAMPLE,
    RESAMPLE_SET,
    RESAMPLE_TYPE,
    SEED,
    SEED_SOURCE,
    STRATA_COLUMNS,
    VERSION,
)

NOT_THE_SAME = (
    "These fits did not come from the same resamples, so their terms cannot be "
    "combined. Call tb.bootstrap once, on data with all the columns that you need, and "
    "fit every model to the frame that it returns."
)


def as_one_frame(fits: object) -> object:
    """Stack a dict of fits; anything else, such as a dict of columns, is left alone."""
    if not isinstance(fits, Mapping) or {RESAMPLE, "term"} <= set(fits) or not fits:
        return fits
    each = {str(name): FitsByTerm.read(frame) for name, frame in fits.items()}
    labels = [set(own.fit_keys).intersection(own.keys) for own in each.values()]
    if any(own != labels[0] for own in labels):
        odd = set.union(*labels) - set.intersection(*labels)
        raise InputError(
            f"Only some of the fits are grouped by {listing(sorted(odd))}. Fit them "
            "all with the same `by`, or filter each down to one group."
        )
    frames = [_prefixed(name, own, sorted(labels[0])) for name, own in each.items()]
    _require_same_resamples(frames)
    whole = pl.concat(frames, how="diagonal_relaxed")
    if all(frame["method"].n_unique() == 1 for frame in frames):
        whole = whole.with_columns(pl.col("method", RESAMPLE_TYPE).first())
    return whole


def _prefixed(name: str, fits: FitsByTerm, labels: list[str]) -> pl.DataFrame:
    frame = fits.frame
    if "kind" in frame and "observation" in frame["kind"]:
        raise InputError(
            "Predictions with kind='observation' cannot be combined with other fits. "
            "Predict with kind='mean'."
        )
    group_of_row = np.empty(frame.height, np.intp)
    for group, rows in enumerate(fits.rows):
        group_of_row[rows] = group
    numbers = ("estimate", "original_estimate", *OF_THE_DATA)
    of_resamples = SEED, SEED_SOURCE, STRATA_COLUMNS, CLUSTER_COLUMNS, VERSION
    shared = [n for n in of_resamples if n in frame.columns and n not in fits.keys]
    return pick(frame, [RESAMPLE, "term", "method", *labels, *shared]).with_columns(
        (f"{name}." + pl.col("term")).alias("term"),
        *(float_column(column, numbers_in(frame, column)) for column in numbers),
        pl.Series(RESAMPLE_TYPE, [m.resample_type for m in fits.meanings])[
            group_of_row
        ],
        frame.get_column(RESAMPLE_SET, default=pl.lit(None, pl.String)).alias(
            RESAMPLE_SET
        ),
    )


def _require_same_resamples(frames: list[pl.DataFrame]) -> None:
    ids = [set(frame[RESAMPLE].unique()) for frame in frames]
    sets = [set(frame[RESAMPLE_SET].unique()) for frame in frames]
    known = [own for own in sets if None not in own]
    for facts in (ids, known):
        if any(own != facts[0] for own in facts):
            raise InputError(NOT_THE_SAME)
    if len(known) < len(frames) > 1:
        warn(
            f"Some of these fits have no `{RESAMPLE_SET}` column, so there is no "
            "telling whether they came from the same resamples. If they did not, the "
            "result is wrong. To be sure, fit them again to one frame of resamples."
        )
