"""The columns of a fits frame, which `fitting` writes and `inference` reads."""

from collections.abc import Collection

PER_RESAMPLE = ("resample", "term", "estimate", "std_error", "statistic", "p_value")
PER_TERM = (
    *("method", "original_estimate", "ols_se", "model_se", "original_se"),
    *("acceleration", "n_rows", "n_units", "df_resid", "kind"),
)
_IN_SUMMARY = (
    *("boot_se", "se_ratio", "conf_low", "conf_high", "bias", "mc_error"),
    *("n_resamples", "interval", "level"),
)
OUR_COLUMNS = (*PER_RESAMPLE, *PER_TERM, *_IN_SUMMARY)


def free_name(
    name: str, others: Collection[str], ours: Collection[str] = OUR_COLUMNS
) -> str:
    """Rename a user's column that would collide with one of ours."""
    if name not in ours:
        return name
    while name in others:
        name += "_value"
    return name
