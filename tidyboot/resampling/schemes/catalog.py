"""The schemes that `method=` accepts."""

from tidyboot.errors import InputError
from tidyboot.resampling.dataset import Dataset
from tidyboot.resampling.schemes.base import DrawnPlan, Scheme
from tidyboot.resampling.schemes.bayesian import Bayesian
from tidyboot.resampling.schemes.block import Block
from tidyboot.resampling.schemes.case import Case
from tidyboot.resampling.schemes.jackboot import Jackboot
from tidyboot.resampling.schemes.residual import Residual
from tidyboot.resampling.schemes.smoothed import Smoothed
from tidyboot.resampling.schemes.two_way import TwoWay
from tidyboot.resampling.schemes.wild import Wild
from tidyboot.resampling.stream import Stream
from tidyboot.support.arguments import choice

# Those that have a default for every option, and so can be chosen by name.
SCHEMES: dict[str, type[Scheme]] = {
    scheme.name: scheme
    for scheme in (Case, Residual, Wild, Jackboot, Smoothed, Bayesian, Block, TwoWay)
}


def resolve_scheme(method: object) -> Scheme:
    """Turn a `method=` argument into a scheme."""
    if isinstance(method, Scheme) and method.meaning.is_null:
        raise InputError(
            f"tb.{type(method).__name__} is a null hypothesis, and not a way to "
            "bootstrap. Pass it to tb.simulate_null(data, null)."
        )
    if isinstance(method, Scheme):
        return method
    other = (
        ", or pass options as in tb.Wild('webb'). Clusters and strata go in cluster= "
        "and strata=, the jackknife is tb.jackknife(data), a permutation test is "
        "tb.permute(data, columns), and a parametric bootstrap "
        "is method=tb.Parametric(generate)"
    )
    return SCHEMES[choice(method, "method", SCHEMES, other)]()


def make_plan(scheme: Scheme, dataset: Dataset, stream: Stream, B: int) -> DrawnPlan:
    """Check that a scheme suits the data's design, and give it a stream of its own."""
    design = {"strata": dataset.strata, "cluster": dataset.cluster}
    for argument, columns in design.items():
        if columns and argument not in scheme.takes:
            given = {name for name in design if design[name]}
            able = [name for name, each in SCHEMES.items() if given <= {*each.takes}]
            if len(dataset.cluster) != 2:
                able = [name for name in able if name != TwoWay.name]
            raise InputError(
                f"The {scheme.name} bootstrap cannot honour `{argument}`. Leave it "
                f"out, or choose a method that can: {', '.join(able)}."
            )
    # R's boot draws its strata from the one stream.
    has_own_strata = dataset.strata and not stream.is_in_boot_order
    if scheme != Case() or dataset.cluster or has_own_strata:
        stream = stream.branch(scheme.name)
    return scheme.plan_class()(scheme, dataset, stream, B)
