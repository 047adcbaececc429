"""The columns of a fits frame, which `fitting` writes and `inference` reads."""

PER_RESAMPLE = ("resample", "term", "estimate", "std_error", "statistic", "p_value")
PER_TERM = (
    *("method", "original_estimate", "ols_se", "model_se", "original_se"),
    *("acceleration", "n_rows", "n_units", "df_resid", "kind"),
)
_IN_SUMMARY = (
    *("boot_se", "se_ratio", "conf_low", "conf_high", "bias", "mc_error"),
    *("n_resamples", "interval", "level"),
)


def free_name(name: str) -> str:
    """Rename a user's column that would collide with one of ours."""
    taken = name in (*PER_RESAMPLE, *PER_TERM, *_IN_SUMMARY)
    return f"{name}_value" if taken else name
