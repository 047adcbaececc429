"""The arrays that a fitting job produces, and the fits frame made from them."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import polars as pl

from tidyboot.errors import FitError, listing, warn
from tidyboot.fitting.p_values import two_sided_p
from tidyboot.fitting.source import Source
from tidyboot.inputs.frames import float_column, integer_column
from tidyboot.models.solver import Estimates
from tidyboot.support.arrays import Floats
from tidyboot.support.memory import require_memory

_BYTES_IN_A_FITS_ROW = 200


@dataclass(frozen=True)
class Originals:
    """What the original sample gives for each output; NaN where it is unknown.

    `model_se` is the classical standard error, and `std_error` is of the kind that
    the resamples have.
    """

    estimate: Floats
    model_se: Floats
    std_error: Floats
    acceleration: Floats
    n_rows: Floats
    n_units: Floats
    df_resid: Floats

    @classmethod
    def missing(cls, outputs: int) -> "Originals":
        return cls(*np.full((7, outputs), np.nan))


def t_statistics(fits: Estimates) -> Floats:
    """Divide the estimates by their standard errors."""
    with np.errstate(all="ignore"):
        return fits.estimate / fits.std_error


def p_values(fits: Estimates) -> Floats:
    """Return the two-sided p-value of each fit's own t or z statistic."""
    return two_sided_p(t_statistics(fits), fits.df)


def require_room(resamples: int, outputs: int) -> None:
    """Refuse a fits frame that cannot fit in memory."""
    require_memory(
        float(resamples) * outputs * _BYTES_IN_A_FITS_ROW,
        f"The fits of {resamples:,} resamples with {outputs:,} terms each",
        "Use fewer resamples, terms or `by` groups.",
    )


def fits_frame(
    source: Source,
    outputs: pl.DataFrame,
    fits: Estimates,
    p_value: Floats,
    originals: Originals,
    se_column: str | None,
) -> pl.DataFrame:
    """Lay out one row for each resample and output; `outputs` starts with `term`."""
    resamples, width = fits.estimate.shape
    per_output = [
        pl.Series("method", [source.label] * width),
        float_column("original_estimate", originals.estimate),
        *([float_column(se_column, originals.model_se)] if se_column else []),
        float_column("original_se", originals.std_error),
        float_column("acceleration", originals.acceleration),
        integer_column("n_rows", originals.n_rows),
        integer_column("n_units", originals.n_units),
        *([integer_column("df_resid", originals.df_resid)] if se_column else []),
        *outputs.get_columns()[1:],
    ]
    each_output = pl.Series(np.tile(np.arange(width, dtype=np.uint32), resamples))
    each_resample = pl.Series(np.repeat(np.arange(resamples, dtype=np.uint32), width))
    term, *carried = pl.DataFrame([outputs.to_series(), *per_output])[each_output]
    return pl.DataFrame(
        [
            source.ids().to_frame("resample")[each_resample].to_series(),
            term,
            float_column("estimate", fits.estimate),
            float_column("std_error", fits.std_error),
            float_column("statistic", t_statistics(fits)),
            float_column("p_value", p_value),
            *carried,
        ]
    )


def report_failures(fits: Estimates, names: list[str], likely_cause: str) -> None:
    """Warn once of the missing estimates, or raise if there are no others."""
    missing = np.isnan(fits.estimate)
    if not missing.any():
        return
    total, reasons = len(missing), Counter(fits.failures.values())
    if missing.all():
        first = f"The first {fits.failures[min(fits.failures)]}" if reasons else ""
        raise FitError(f"All {total:,} resamples failed. {first or likely_cause}")
    counts = Counter(dict(zip(names, missing.sum(axis=0).tolist(), strict=True)))
    worst = [f"{name} in {count:,}" for name, count in counts.most_common() if count]
    causes = [
        f"In {count:,}, the fit {reason.rstrip('.')}."
        for reason, count in reasons.most_common(3)
    ]
    if missing.any(axis=1).sum() > len(fits.failures):
        causes.append(likely_cause)
    more = f" and {len(worst) - 8:,} more terms" if len(worst) > 8 else ""
    warn(
        f"Of {total:,} resamples, some gave no estimate: {', '.join(worst[:8])}{more}. "
        f"{' '.join(causes)} Those estimates are null, and the summary's n_resamples "
        "counts the rest.",
        topic="failures",
    )


def output_names(outputs: pl.DataFrame, by: list[str]) -> list[str]:
    """Name each output for a message: its term, and its group if there are groups."""
    groups = outputs.select(pl.nth(range(1, 1 + len(by)))).rows() if by else None
    return [
        repr(term) if groups is None else f"{term!r} for {listing(groups[i])}"
        for i, term in enumerate(outputs.to_series())
    ]
