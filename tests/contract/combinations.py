"""What the contract combines, and which combinations must be refused.

A new scheme, model or interval is picked up from its registry. A scheme may need a
line in `REFUSALS`; an estimator needs one in `ESTIMATORS`, naming its twin. A
way to draw from a null hypothesis needs one entry in `NULLS`, and nothing else.
"""

import inspect
import itertools
from collections import namedtuple
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

import brute_force as twin
import numpy as np
import pandas as pd
import polars as pl
from statsmodels.regression.linear_model import OLS

import tidyboot as tb
from tidyboot.models.catalog import MODELS
from tidyboot.resampling.schemes.catalog import SCHEMES


@dataclass(frozen=True)
class Estimator:
    twin: Callable
    options: dict = field(default_factory=dict)
    response: str = "y"
    right_side: str = "x"
    verb: Callable = tb.fit_each
    statistic: Callable | None = None  # makes map_each's, given the weight columns
    is_least_squares: bool = False
    is_slow: bool = False  # meets every partner, but not every pair of partners
    is_search: bool = False  # its twin can only confirm a claimed fit

    @property
    def has_effects(self):
        return "|" in self.right_side


def statsmodels_ols(formula, data):
    # Parsing the formula on each call would take most of the test's time.
    return OLS(data["y"], pd.DataFrame({"Intercept": 1.0, "x": data["x"]}))


def mean_expression(weights):
    return pl.col("y").mean()


def product_expression(weights):
    """Unlike the mean of y, this changes when a column is shuffled."""
    return (pl.col("y") * pl.col("x")).mean()


def mean_function(weights):
    def mean(rows):
        kept = rows.drop_nulls("y")
        y, w = (
            kept["y"].to_numpy(),
            kept[weights].to_numpy().prod(axis=1) if weights else None,
        )
        return {"y": (np.average(y, weights=w), y.std() / len(y) ** 0.5)}

    return mean


def noisy_rows(data, rng):
    rows = data[rng.integers(data.height, size=data.height)]
    return rows.with_columns(rows["y"] + rng.normal(0, 0.1, data.height))


def glm(model, response):
    fit = partial(twin.glm, response=response, family=model)
    return Estimator(fit, {"model": model}, response)


ESTIMATORS = {
    "ols": Estimator(twin.least_squares, is_least_squares=True),
    "huber": Estimator(twin.huber, {"model": "huber"}),
    "effects": Estimator(
        partial(twin.least_squares, effect="shift"),
        right_side="x | shift",
        is_least_squares=True,
    ),
    "instruments": Estimator(
        partial(twin.least_squares, instrument="z"),
        right_side="[x ~ z]",
        is_least_squares=True,
    ),
    "lad": Estimator(twin.least_absolute, {"model": "lad"}),
    "lts": Estimator(
        twin.least_trimmed, {"model": "lts"}, is_slow=True, is_search=True
    ),
    "logit": glm("logit", "hit"),
    "probit": glm("probit", "hit"),
    "poisson": glm("poisson", "count"),
    "poisson effects": Estimator(
        partial(twin.glm, response="count", family="poisson", effect="shift"),
        {"model": "poisson"},
        "count",
        "x | shift",
    ),
    "callable": Estimator(twin.least_squares, {"model": statsmodels_ols}, is_slow=True),
    "rebuilt": Estimator(
        twin.least_squares, {"rebuild": True}, is_least_squares=True, is_slow=True
    ),
    "expression": Estimator(twin.mean, verb=tb.map_each, statistic=mean_expression),
    "product": Estimator(
        twin.mean_product, verb=tb.map_each, statistic=product_expression, is_slow=True
    ),
    "function": Estimator(
        partial(twin.mean, has_se=True), verb=tb.map_each, statistic=mean_function
    ),
    "average effect": Estimator(
        partial(twin.average_slope, family="poisson"),
        {"model": "poisson"},
        "count",
        verb=tb.marginal_each,
        is_slow=True,
    ),
    "prediction": Estimator(
        partial(twin.least_squares, at=twin.NEW_X),
        {"new_data": {"x": twin.NEW_X}},
        verb=tb.predict_each,
        is_least_squares=True,
    ),
}


@dataclass(frozen=True)
class Null:
    """A way to draw resamples in which a null hypothesis is true."""

    verb: Callable  # takes the data, B, seed, and whichever design options it has
    arguments: Callable  # gives the verb's other arguments for a case
    refusals: dict = field(default_factory=dict)  # as in REFUSALS
    warnings: dict = field(default_factory=dict)  # what it may warn of, and when
    prepare: Callable = lambda case, frame: frame  # suits the sample to a case
    tested: slice = field(default_factory=lambda: slice(1, None))  # of a line's terms
    takes: Callable = lambda case: True  # whether the estimator can fit such samples


def in_pairs(case, frame):
    """Give clusters one size and one value of x, so that they can be shuffled."""
    if not case.cluster:
        return frame
    paired = frame.with_columns(school=pl.int_range(pl.len()) // 2)
    paired = paired.with_columns(pl.col("x").first().over("school"))
    is_whole = pl.col("y").is_not_null().all().over("school")
    return paired.with_columns(pl.when(is_whole).then(pl.col("y", "hit", "count")))


NO_INSTRUMENTS = {"with instruments": lambda c: c.estimator == "instruments"}


def shuffle(arguments, refusals):
    def within_groups(case):
        groups = [case.by, "shift" if case.how.has_effects else None]
        strata = [case.strata, *([] if case.cluster else groups)]
        return {"strata": [name for name in strata if name], **arguments(case)}

    return Null(
        tb.permute,
        within_groups,
        refusals,
        {
            "same in every perm": lambda c: c.estimator in {"expression", "function"},
            "shuffled across the groups": lambda c: c.by and c.cluster,
        },
        in_pairs,
    )


def redrawn(null, refusals, **more):
    return Null(
        tb.simulate_null,
        lambda c: {"null": null},
        {"no use for `strata`": lambda c: c.strata} | refusals,
        {
            "same in every simulated": lambda c: (
                c.estimator in {"expression", "function"}
            )
        },
        tested=slice(None),
        takes=lambda c: c.estimator != "instruments",  # It would lose its instrument.
        **more,
    )


NULLS = {
    "shuffled predictor": shuffle(lambda c: {"columns": "x"}, NO_INSTRUMENTS),
    "shuffled response": shuffle(
        lambda c: {"columns": [c.how.response, "w"]},
        NO_INSTRUMENTS | {"varies within clusters": lambda c: c.cluster},
    ),
    "shuffled residuals": shuffle(
        lambda c: {"columns": "x", "formula": c.formula},
        {
            "`model`, `weights` or `by`": lambda c: c.needs_other_residuals,
            **NO_INSTRUMENTS,
        },
    ),
    "flipped signs": redrawn(tb.Symmetric("x"), {}),
    "stated shares": redrawn(
        tb.Proportions("x"),
        {"varies within clusters": lambda c: c.cluster},
        prepare=lambda case, frame: frame.with_columns(pl.col("x").rank() % 8 / 4 - 1),
    ),
    "shifted mean": Null(
        tb.simulate_null,
        lambda c: {"null": tb.Centered(c.how.response, mean=0.5, by=c.by)},
        {
            "does not test the null": lambda c: (
                c.weights or c.estimator not in {"expression", "function"}
            )
        },
        takes=lambda c: c.how.response == "y",
    ),
}
# These show how an estimate varies, and so give intervals.
SAMPLING = [*SCHEMES, "parametric", "jackknife", "replicates"]
AXES = {
    "scheme": [*SAMPLING, *NULLS],
    "estimator": [*dict.fromkeys([*MODELS, *ESTIMATORS])],
    "strata": [None, "region"],
    "cluster": [None, "school"],
    "weights": [None, "w"],
    "by": [None, "g"],
    "se": [None, "HC0", "HC1", "HC2", "HC3", "cluster"],
    "gaps": [False, True],
    "route": ["eager", "lazy", "plain", "n_jobs=2", "frequency"],
    "derive": [False, True],
    "inner": [None, 4],
}
METHOD_OPTIONS = {
    "smoothed": tb.Smoothed(columns=["x", "y"]),
    "parametric": tb.Parametric(noisy_rows),
}
FIXED_X = {"residual", "wild"}
FIXED_SETS = {"jackknife": tb.jackknife, "replicates": tb.replicate_weights}
CAN_BE_NESTED = {"case", "jackboot", "block"}
DEFAULTS = [*[None] * 5, False, "eager", False, None]


class Case(namedtuple("Case", AXES, defaults=DEFAULTS)):
    @property
    def how(self):
        return ESTIMATORS[self.estimator]

    @property
    def null(self):
        return NULLS.get(self.scheme)

    @property
    def drawing_verb(self):
        if self.null:
            return self.null.verb
        return FIXED_SETS.get(self.scheme, tb.bootstrap)

    @property
    def has_fixed_weights(self):
        return self.scheme == "replicates" or (
            self.scheme == "jackknife" and self.strata
        )

    @property
    def formula(self):
        return f"{self.how.response} ~ {self.how.right_side}"

    @property
    def needs_other_residuals(self):
        """Whether it fits another model than the formula's plain least squares."""
        is_the_same_fit = self.how.is_least_squares and not (self.weights or self.by)
        return not (is_the_same_fit or self.how.statistic)

    @property
    def misuses_fixed_x(self):
        return self.scheme in FIXED_X and self.needs_other_residuals

    @property
    def is_redrawn(self):
        """Whether errors are drawn again, round a weighted fit or each group's."""
        is_possible = self.how.is_least_squares and self.route != "plain"
        return self.misuses_fixed_x and is_possible


# What the error must say, and when. Whatever no rule refuses must be accepted.
REFUSALS = {
    "`strata`": lambda c: c.strata and c.scheme in {"block", "parametric"},
    "two-way .* `strata`": lambda c: c.strata and c.scheme == "two-way",
    "exactly two `cluster`": lambda c: c.scheme == "two-way" and not c.cluster,
    "ignore one of the two": lambda c: c.scheme == "two-way" and c.se == "cluster",
    "`cluster`": lambda c: (
        c.cluster and c.scheme in {"residual", "smoothed", "block", "parametric"}
    ),
    "se='cluster'.*cluster=": lambda c: c.se == "cluster" and not c.cluster,
    "se=.* is for least squares": lambda c: c.se and not c.how.is_least_squares,
    "callable cannot take `weights`.*Bayesian": lambda c: (
        c.estimator == "callable"
        and (c.weights or c.scheme == "bayesian" or c.has_fixed_weights)
    ),
    "rebuild=True needs resamples of rows": lambda c: (
        c.estimator == "rebuilt"
        and (
            c.scheme in {"bayesian", "shuffled residuals", *FIXED_X}
            or c.has_fixed_weights
        )
    ),
    "another `model`": lambda c: (
        c.misuses_fixed_x and c.route != "plain" and not c.is_redrawn
    ),
    "with instruments": lambda c: c.estimator == "instruments" and c.scheme in FIXED_X,
    "`inner` needs the seed": lambda c: (
        c.inner and c.route == "plain" and not c.has_fixed_weights
    ),
    "`inner` draws.*method='case'": lambda c: (
        c.inner
        and (c.route != "plain" or c.has_fixed_weights)
        and c.scheme not in CAN_BE_NESTED
    ),
}
# A plain frame only hints at its scheme, so a warning may stand in for the error.
DOUBTS = {
    "not centred|family needs": lambda c: c.misuses_fixed_x and c.route == "plain",
}


def refusals(case):
    # A null's own rule may have the same words as a general one.
    own = case.null.refusals if case.null else {}
    rules = [*REFUSALS.items(), *DOUBTS.items(), *own.items()]
    return tuple(words for words, applies in rules if applies(case))


@cache
def has_argument(verb, name):
    return name in inspect.signature(verb).parameters


def can_be_written(case):
    """Whether the verbs have an argument for each of the case's options."""
    if case.null and not case.null.takes(case):
        return False
    has_few_rows = case.by and (
        case.scheme == "two-way" or (case.inner and case.cluster)
    )
    if has_few_rows and case.how.response == "hit":  # Some would be separated.
        return False
    if case.scheme == "replicates" and not case.weights:  # It always has main weights.
        return False
    draw, fit = case.drawing_verb, case.how.verb
    verbs = {"strata": draw, "cluster": draw, "weights": fit, "se": fit, "derive": fit}
    return all(
        has_argument(verb, name) for name, verb in verbs.items() if getattr(case, name)
    ) and (case.route != "frequency" or has_argument(draw, "frequency"))


def covering(cases, strength):
    """Pick few cases in which every `strength` values that can meet, do."""
    values = np.array([[*map(list.index, AXES.values(), case)] for case in cases])
    meetings = np.column_stack(
        [
            np.ravel_multi_index(values[:, axes].T, [32] * strength) + k * 32**strength
            for k, axes in enumerate(itertools.combinations(range(len(AXES)), strength))
        ]
    )
    meetings = np.unique(meetings, return_inverse=True)[1].reshape(meetings.shape)
    unmet = np.ones(meetings.max() + 1, bool)
    while unmet.any():
        best = unmet[meetings].sum(axis=1).argmax()
        unmet[meetings[best]] = False
        yield cases[best]


def cases_of(estimator, schemes):
    """Cover the accepted cases, and for each rule the cases that it alone refuses."""
    by_rule, axes = {}, AXES | {"estimator": [estimator], "scheme": schemes}
    for values in itertools.product(*axes.values()):
        if can_be_written(case := Case(*values)) and len(rule := refusals(case)) < 2:
            by_rule.setdefault(rule, []).append(case)
    is_slow = ESTIMATORS[estimator].is_slow
    for rule, cases in by_rule.items():
        picked = [*covering(cases, 1 if rule or is_slow else 2)]
        yield from picked[:1] if rule and is_slow else picked
