"""statsmodels models, given as a callable and run on each resample's rows."""

from tidyboot.models.external.model import External

__all__ = ["External"]
