"""The rows that R's `set.seed(n)` and `sample(n, replace = TRUE)` draw."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tidyboot.errors import InputError
from tidyboot.resampling.stream import Bounds, Stream, page_length, page_spans
from tidyboot.support.arguments import choice, whole_number
from tidyboot.support.arrays import Ints

_LARGEST_SEED = 2**31 - 1


@dataclass(frozen=True)
class RStream(Stream):
    """R's Mersenne Twister. It cannot jump, so it notes where each page starts."""

    key: bytes = field(repr=False)
    seed: int
    sample_kind: str
    order: str = "modelr"
    skip: int = 0
    _starts: dict[tuple[int, int], Any] = field(
        default_factory=dict, repr=False, compare=False
    )

    @property
    def identity(self) -> str:
        return f"R {self.seed}"

    @property
    def is_in_boot_order(self) -> bool:
        return self.order == "boot"

    def branch(self, name: object) -> Stream:
        raise InputError(
            "tb.r_seed reproduces R's plain case resampling, without clusters, and "
            "with strata only if order='boot', so it cannot be used here. Pass an "
            "integer as `seed`."
        )

    def twister(self, n: int) -> np.random.MT19937:
        """Return R's generator as it is after the skipped samples of n rows."""
        twister = np.random.MT19937(0)
        twister.state = self._first_state()
        for _ in self.samples(twister, n, n, self.skip):
            pass
        return twister

    def samples(
        self, twister: np.random.MT19937, n: int, size: int, times: int
    ) -> Iterator[Ints]:
        """Draw `sample(n, size, TRUE) - 1` so many times, a few to each array."""
        for first, last in page_spans(size, 0, times):
            yield self._sample(twister, n, (last - first) * size).reshape(-1, size)

    def _page_of_integers(
        self, page: int, rows: int, bounds: Bounds, width: int
    ) -> Ints:
        known = page
        while known and (width, known) not in self._starts:
            known -= 1
        twister = np.random.MT19937(0) if known else self.twister(width)
        if known:
            twister.state = self._starts[width, known]
        for current in range(known, page + 1):
            draws = self._sample(twister, width, page_length(width) * width)
            self._starts[width, current + 1] = twister.state
        return draws.reshape(-1, width)[:rows]

    def _first_state(self) -> Any:
        # R warms a congruential generator up for 50 steps, spends one more on the
        # position counter, and fills the Twister from the next 624.
        words, word = [], self.seed % 2**32
        for _ in range(50 + 1 + 624):
            word = (69069 * word + 1) % 2**32
            words.append(word)
        state = {"key": np.array(words[51:], np.uint32), "pos": 624}
        return {"bit_generator": "MT19937", "state": state}

    def _sample(self, twister: np.random.MT19937, n: int, count: int) -> Ints:
        if self.sample_kind == "rounding":
            return (twister.random_raw(count) * 2.0**-32 * n).astype(np.uint32)
        bits = (n - 1).bit_length()
        accepted = []
        while count:
            # Each uniform gives its top 16 bits; asking only for what is still
            # needed leaves the Twister exactly where R's would be.
            chunks = twister.random_raw((count, bits // 16 + 1)) >> np.uint64(16)
            values = np.zeros(count, np.uint64)
            for chunk in chunks.T:
                values = values << np.uint64(16) | chunk
            values &= np.uint64(2**bits - 1)
            accepted.append(values[values < n])
            count -= len(accepted[-1])
        return np.concatenate(accepted).astype(np.uint32)


def r_seed(
    n: int, sample_kind: str = "rejection", *, order: str = "modelr", skip: int = 0
) -> RStream:
    """Make a seed that draws the same rows as R does after `set.seed(n)`.

    It is for case resampling of rows; with clusters or any other scheme it is an error.

    Parameters
    ----------
    n : int
        The number given to `set.seed`.
    sample_kind : {"rejection", "rounding"}
        R's `sample.kind`: "rejection" since R 3.6, "rounding" before it.
    order : {"modelr", "boot"}
        "modelr" draws one resample after another, as `modelr::bootstrap`,
        `rsample::bootstraps` and a loop over `sample` do. "boot" draws the rows of
        `boot::boot` and `car::Boot`, and allows one column of `strata`. Its resamples
        depend on B, so B must equal the `R` of the R script.
    skip : int, default 0
        How many times the script calls `sample(rows, rows, replace = TRUE)` between
        `set.seed` and the bootstrap, where `rows` is the number of rows in the data.

    Returns
    -------
    object
        A value for `seed=`.

    See Also
    --------
    bootstrap : Takes this as `seed=`.

    Examples
    --------
    >>> import tidyboot as tb
    >>> seed = tb.r_seed(8675309, sample_kind="rounding")
    >>> tb.bootstrap(tb.load_crime(), 2, seed=seed)["source_row"].head(5).to_list()
    [8, 24, 39, 39, 13]
    """
    if whole_number(n, "n", -_LARGEST_SEED) > _LARGEST_SEED:
        raise InputError(f"R's seeds go up to {_LARGEST_SEED}; {n} is too large.")
    kind = sample_kind.lower() if isinstance(sample_kind, str) else sample_kind
    kind = choice(kind, "sample_kind", ("rejection", "rounding"))
    other = " ('modelr' also matches rsample, and 'boot' matches car::Boot)"
    order = choice(order, "order", ("modelr", "boot"), other)
    skip = whole_number(skip, "skip", 0)
    options = {"sample_kind": kind, "order": order, "skip": skip}
    changed = {k: v for k, v in options.items() if v not in ("rejection", "modelr", 0)}
    given = f"tb.r_seed({n}{''.join(f', {k}={v!r}' for k, v in changed.items())})"
    return RStream(b"", int(n), kind, order, skip, given=given)
