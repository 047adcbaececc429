"""What a set of resamples means, and what is known of each term that they estimate.

The same column of numbers may be a bootstrap distribution, a null distribution or the
values of a jackknife, and each calls for other formulas. A plan declares which in a
`Meaning`, and an estimator describes each of its terms in `TermFacts`. The driver
writes both into the fits frame. The checks and `inference/` ask these records, and
never which scheme or model they have, so a new scheme or model needs no change there.
"""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple


class Change(Enum):
    """What differs from one resample to the next."""

    ROWS = auto()  # which of the sample's rows it holds, and how often
    WEIGHTS = auto()  # the weight of each row
    RESPONSE = auto()  # a model's response, which is its fit plus new errors
    PAIRING = auto()  # which values of some columns go with which rows
    VALUES = auto()  # the values of one column, drawn afresh for each row
    EVERYTHING = auto()  # the rows are new, and stand for none of the sample's


@dataclass(frozen=True)
class Meaning:
    """How to read the estimates from a set of resamples, and how to describe it.

    Attributes
    ----------
    name
        The kind of resampling. The fits frame holds it, so it can never change.
    change
        What differs between the resamples.
    is_null
        They show how a statistic would vary if a null hypothesis were true, and not
        how the estimate varies round the truth.
    is_random
        They are independent draws from that distribution, so their variance and their
        quantiles estimate its own. Otherwise they are a fixed set, as in a jackknife.
        All of them are then needed, their quantiles mean nothing, and the variance is
        the sum of their squared distances from `centre`, each times a multiplier.
    centre
        For a fixed set, "mean" (of the resampled estimates) or "estimate" (the
        original one).
    shows_bias
        Their distance from the original estimate measures its bias.
    is_corrected
        They make up for the variance that is lost by drawing within small strata.
    pools_errors
        A row's error is drawn from those of other rows, so even a term that rests on a
        single row has a standard error.
    is_clustered
        The independent units are clusters, and not single rows or blocks.
    is_inferred
        All this was worked out from plain rows, so the scheme's options are unknown.
    label, strata, cluster, seed
        For people: the text of the `method` column, the columns that define the
        design, and the seed, as an integer if it was one and otherwise in words.
    hypothesis
        For people: the null hypothesis, worded to follow "that".
    """

    name: str
    change: Change = Change.ROWS
    is_null: bool = False
    is_random: bool = True
    centre: str | None = None
    shows_bias: bool = True
    is_corrected: bool = False
    pools_errors: bool = False
    is_clustered: bool = False
    is_inferred: bool = False
    label: str = ""
    strata: tuple[str, ...] = ()
    cluster: tuple[str, ...] = ()
    seed: int | str | None = None
    hypothesis: str | None = None

    @property
    def resample_type(self) -> str:
        """The text of the column of that name, from which `MEANINGS` restores this."""
        return "cluster " * self.is_clustered + self.name

    @property
    def keeps_rows(self) -> bool:
        """Whether each resample holds every row once, or gives it a weight of 0."""
        return self.change not in (Change.ROWS, Change.EVERYTHING)

    @property
    def is_weighted(self) -> bool:
        """Whether the rows of a resample have a `resample_weight`."""
        return self.change is Change.WEIGHTS

    @property
    def has_fixed_weights(self) -> bool:
        """Whether they are a fixed set of weightings, each with its own multiplier."""
        return self.is_weighted and not self.is_random

    @property
    def is_bootstrap(self) -> bool:
        """Whether the resamples are random draws of the estimate's own distribution."""
        return self.is_random and not self.is_null

    @property
    def is_two_way(self) -> bool:
        """Whether two crossed sets of clusters are drawn."""
        return self.name == TWO_WAY.name

    @property
    def unit(self) -> str:
        """What a message calls one of the independent units."""
        return "cluster" if self.is_clustered else "row"


BOOTSTRAP = Meaning("bootstrap")
CORRECTED = Meaning("corrected bootstrap", is_corrected=True)
TWO_WAY = Meaning("two-way bootstrap")
ERROR_BOOTSTRAP = Meaning("error bootstrap", Change.RESPONSE)
BAYESIAN = Meaning("Bayesian bootstrap", Change.WEIGHTS)
PARAMETRIC = Meaning("parametric bootstrap", Change.EVERYTHING)
JACKKNIFE = Meaning("jackknife", is_random=False, centre="mean")
STRATIFIED_JACKKNIFE = replace(
    JACKKNIFE, name="stratified jackknife", change=Change.WEIGHTS
)
REPLICATES = replace(STRATIFIED_JACKKNIFE, name="replicate weights", shows_bias=False)
PERMUTATION = Meaning("permutation", Change.PAIRING, is_null=True)
SIMULATED_NULL = Meaning("null simulation", Change.EVERYTHING, is_null=True)
MEANINGS = {
    meaning.resample_type: meaning
    for kind in (
        *(BOOTSTRAP, CORRECTED, ERROR_BOOTSTRAP, BAYESIAN, PARAMETRIC, TWO_WAY),
        *(JACKKNIFE, STRATIFIED_JACKKNIFE, REPLICATES, PERMUTATION, SIMULATED_NULL),
    )
    for meaning in (kind, replace(kind, is_clustered=True))
}


class TermFacts(NamedTuple):
    """What an estimator knows of one of its terms, whatever the data; None if unknown.

    Each field is also a column of the fits frame.

    Attributes
    ----------
    natural_tail
        "greater" or "less", if only that side is evidence against a null hypothesis,
        as only a large F or R² is; "two-sided" if both are known to be.
    is_log_scale
        Whether its exponential means something, such as an odds ratio.
    is_smooth
        Whether it moves a little when any one row does, as a mean does and a median
        does not. The jackknife is only right for a smooth term.
    term_minimum, term_maximum
        The range of the values that it can take.
    fit_note
        Something about it that a reader of the summary should be told.
    natural_null
        The value that means no effect, and is tested by default: 1 for a ratio.
    """

    natural_tail: str | None = None
    is_log_scale: bool | None = None
    is_smooth: bool | None = None
    term_minimum: float = -math.inf
    term_maximum: float = math.inf
    fit_note: str | None = None
    natural_null: float = 0.0


# The measures of a whole fit that `glance=True` may add.
GLANCE_FACTS = {
    "r_squared": TermFacts("greater", False, True, 0, 1),
    "adj_r_squared": TermFacts("greater", False, True, term_maximum=1),
    "sigma": TermFacts("less", False, True, 0),
    "deviance": TermFacts("less", False, True, 0),
}
