"""The schemes that `method=` accepts."""

from tidyboot.resampling.scheme import Scheme
from tidyboot.resampling.schemes.bayesian import Bayesian
from tidyboot.resampling.schemes.block import Block
from tidyboot.resampling.schemes.case import Case
from tidyboot.resampling.schemes.jackboot import Jackboot
from tidyboot.resampling.schemes.residual import Residual
from tidyboot.resampling.schemes.smoothed import Smoothed
from tidyboot.resampling.schemes.wild import Wild
from tidyboot.support.arguments import choice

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
