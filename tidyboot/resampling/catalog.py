"""The schemes that `method=` accepts."""

from tidyboot.arguments import choice
from tidyboot.resampling.bayesian import Bayesian
from tidyboot.resampling.block import Block
from tidyboot.resampling.case import Case
from tidyboot.resampling.jackboot import Jackboot
from tidyboot.resampling.residual import Residual
from tidyboot.resampling.scheme import Scheme
from tidyboot.resampling.smoothed import Smoothed
from tidyboot.resampling.wild import Wild

SCHEMES: dict[str, type[Scheme]] = {
    scheme.name: scheme
    for scheme in (Case, Residual, Wild, Jackboot, Smoothed, Bayesian, Block)
}


def resolve_scheme(method: object) -> Scheme:
    """Turn a `method=` argument into a scheme."""
    if isinstance(method, Scheme):
        return method
    other = (
        ", or pass options as in tb.Wild('webb'). Clusters and strata go in cluster= "
        "and strata=, and the jackknife is tb.jackknife(data)"
    )
    return SCHEMES[choice(method, "method", SCHEMES, other)]()
