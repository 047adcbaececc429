"""How a lazy frame's plan is kept in a pickle, and how older pickles are read.

From format version 2 on, it keeps the plan's settings as plain values. Version 1 kept
the objects of that release, whose classes are gone.
"""

import io
import pickle
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from tidyboot.errors import InputError, held_warnings
from tidyboot.formulas.design import Design
from tidyboot.resampling.dataset import Dataset
from tidyboot.resampling.generated import same_rows
from tidyboot.resampling.hypotheses import HYPOTHESES
from tidyboot.resampling.r_stream import RStream
from tidyboot.resampling.schemes.base import DrawnPlan
from tidyboot.resampling.schemes.catalog import SCHEMES
from tidyboot.resampling.schemes.fixed_x import ADJUSTMENTS
from tidyboot.resampling.schemes.freedman_lane import FreedmanLane
from tidyboot.resampling.schemes.jackknife import Jackknife, StratifiedJackknife
from tidyboot.resampling.schemes.parametric import Parametric
from tidyboot.resampling.schemes.permutation import Permutation
from tidyboot.resampling.schemes.reweighted import GivenWeights
from tidyboot.resampling.schemes.simulated import GeneratedNull
from tidyboot.resampling.stream import Stream
from tidyboot.support.meaning import Change

# polars writes a lazy frame as MessagePack, with each Python function as an array of
# the bytes of its pickle. A byte above 127 follows a 0xCC.
_FUNCTION = re.compile(
    rb"(\xa7scan_fn|\xa9schema_fn\x81\xa4Left)"
    rb"(?:\xdc..|\xdd....)((?:\xcc.|[\0-\x7f])++)",
    re.DOTALL,
)
_BYTES_BEFORE_PICKLE = 3
_SCHEMES_BY_NAME = (
    SCHEMES
    | HYPOTHESES
    | {
        scheme.name: scheme
        for scheme in (
            *(Jackknife, StratifiedJackknife, GivenWeights),
            *(Parametric, Permutation, FreedmanLane, GeneratedNull),
        )
    }
)


def settings_of(plan: DrawnPlan) -> dict[str, Any]:
    """List all that a plan was made from, for `plan_from`."""
    dataset, design, stream = plan.dataset, plan.design, plan.stream
    is_simulated = plan.meaning.change is Change.EVERYTHING
    return {
        **{k: v for k, v in vars(dataset).items() if k not in ("design", "units")},
        "formula": design and design.formula.text,
        "weights": design and design.weights,
        "names": design and design.callers_names(),
        "checksums": design and _checksums(design),
        "scheme": plan.scheme.name,
        "options": vars(plan.scheme),
        "stream": {k: v for k, v in vars(stream).items() if k != "_starts"},
        "B": plan.B,
        "first_resample": plan.rows(0, 1).frame if is_simulated else None,
    }


def plan_from(
    formula: str | None,
    names: Mapping[str, Any],
    scheme: str,
    options: Mapping[str, Any],
    stream: Mapping[str, Any],
    B: int,
    checksums: list[float] | None = None,
    first_resample: pl.DataFrame | None = None,
    weights: str | None = None,
    **rows: Any,
) -> DrawnPlan:
    """Make the same plan again, without repeating its warnings."""
    chosen = _SCHEMES_BY_NAME[scheme](**options)
    source = (RStream if "sample_kind" in stream else Stream)(**stream)
    with held_warnings():
        design = None
        if formula:
            design = Dataset.of(rows["data"], formula, names, weights=weights).design
        plan = chosen.plan_class()(chosen, Dataset(design=design, **rows), source, B)
    if first_resample is not None and not same_rows(
        first_resample, plan.rows(0, 1).frame
    ):
        raise InputError(
            "These resamples cannot be made again, because `generate` now gives other "
            "values. Call bootstrap again, and collect() the resamples before you save "
            "them."
        )
    # Only resamples of a model's errors depend on the values of its terms.
    if design and checksums and plan.meaning.change is Change.RESPONSE:
        now = _checksums(design)
        if len(now) != len(checksums) or not np.allclose(now, checksums, 1e-9, 0):
            raise InputError(
                "These resamples cannot be made again, because a function or module "
                f"in {formula!r} now gives other values. Call bootstrap again, and "
                "collect() the resamples before you save them."
            )
    return plan


def _checksums(design: Design) -> list[float]:
    """Sum each column with weights that tell the rows apart, and nothing cancelling."""
    sample = design.sample
    columns = np.column_stack([sample.y, sample.offset, sample.X])
    weights = np.linspace(1, 2, len(columns))
    return [*map(float, weights @ abs(columns)), *map(float, weights @ columns.clip(0))]


def upgrade_version_1(
    state: bytes, lazy_frame: Callable[[DrawnPlan], pl.LazyFrame]
) -> bytes:
    """Replace the functions of a version 1 lazy frame with today's."""

    def upgrade(function: re.Match[bytes]) -> bytes:
        pickled = re.sub(rb"(?s)\xcc(.)", rb"\1", function[2])[_BYTES_BEFORE_PICKLE:]
        if b"Population" not in pickled or not (old := _OldPlans(pickled).found):
            return function[0]
        fresh = lazy_frame(_from_version_1(old[0])).serialize()
        return next(f[0] for f in _FUNCTION.finditer(fresh) if f[1] == function[1])

    return _FUNCTION.sub(upgrade, state)


class _OldPlans(pickle.Unpickler):
    """Reads our old objects as bare namespaces, and keeps the plans among them."""

    def __init__(self, pickled: bytes) -> None:
        super().__init__(io.BytesIO(pickled))
        self.load()
        objects = self.memo.copy().values()
        self.found = [
            o for o in objects if isinstance(o, _Old) and "sampler" in vars(o)
        ]

    def find_class(self, module: str, name: str) -> Any:
        is_ours = module.partition(".")[0] == "tidyboot"
        return _Old if is_ours else super().find_class(module, name)


class _Old:
    """Stands in for any class or function of version 1."""


def _from_version_1(plan: Any) -> DrawnPlan:
    rows, sampler = dict(vars(plan.population)), plan.sampler
    design = rows.pop("design")
    names: dict[str, Any] = {}
    for expression in design._expressions.values() if design else []:
        names |= {k: v for k, v in expression._names.items() if v is not _Old}
        names |= {c.name: design._frame[c.name] for c in expression.outside_columns}
    # The options were kept only in the label, as in "wild (webb, rescale)".
    scheme, *words = re.split(r"[ (),]+", plan.label)
    options: dict[str, Any] = {}
    if scheme in ("residual", "wild"):
        keywords = dict.fromkeys(ADJUSTMENTS, "adjust")
        keywords |= dict.fromkeys(("mammen", "webb"), "multipliers")
        options = {keywords[word]: word for word in words if word in keywords}
        options |= {"omit": True} if "omit" in words else {}
    elif scheme == "block":
        options = {"kind": sampler._kind, "length": sampler._length}
    elif scheme == "smoothed":
        options = {"columns": sampler._columns}
    stream = {k: v for k, v in vars(sampler.stream).items() if k != "_starts"}
    formula = design and design.formula.text
    remake = partial(plan_from, formula, names, scheme, stream=stream, B=plan.B, **rows)
    if scheme == "smoothed" and "bandwidth" in words:
        # The label rounds the bandwidth, so take it from the size of the noise.
        unit: Any = remake(options=options | {"bandwidth": 1})
        options["bandwidth"] = abs(sampler._roots).sum() / abs(unit.noise_roots).sum()
    return remake(options=options)
