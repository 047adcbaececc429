"""Random numbers for resample k that depend on the seed and k alone.

The stream is a promise to users: any change here changes every seeded result. It
rests only on things that NumPy and the standard library keep stable: `SeedSequence`,
BLAKE2b, and the raw output of SFC64. Resamples are grouped in pages of about 131,072
numbers, each with a generator of its own, so any page can be drawn in any order.
A page is seeded by a BLAKE2b hash of the seed and the page's number. A row number is a
16- or 32-bit piece of the output, divided into equal bins and redrawn if it falls past
the last, so it has no bias.
"""

import hashlib
import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from numpy.random.bit_generator import ISeedSequence
from numpy.typing import NDArray
from scipy.special import ndtri

from tidyboot.errors import InputTypeError
from tidyboot.support.arguments import whole_number
from tidyboot.support.arrays import Floats, Ints

_PAGE = 2**17
# Above this, too many 16-bit draws would be rejected.
_LARGEST_16_BIT_BOUND = 1024
# Enough to number the runs of tied keys on a page, of which there are at most 2**16.
_RUN_BITS = 17
Bounds = int | Ints


def page_length(width: int) -> int:
    """Count the resamples on a page, when each takes `width` numbers."""
    return max(_PAGE // width, 1)


def in_whole_pages(resamples: int, width: int) -> int:
    """Round a batch's size down to whole pages, so that no page is drawn twice."""
    return resamples - resamples % page_length(width) or resamples


def page_spans(
    width: int, start: int, stop: int, pages: int = 1
) -> Iterator[tuple[int, int]]:
    """Cut the resamples from `start` to `stop` into runs of so many pages."""
    length = page_length(width) * pages
    for first in range(start - start % length, stop, length):
        yield max(first, start), min(first + length, stop)


@dataclass(frozen=True)
class Stream:
    """A source of arrays with one row for each resample from `start` to `stop`.

    `given` records the user's seed: the integer, or else a description of it.
    """

    key: bytes
    given: int | str | None = field(
        default=None, kw_only=True, compare=False, repr=False
    )

    @property
    def is_in_boot_order(self) -> bool:
        """Whether it gives the resamples of R's `boot::boot`."""
        return False

    @property
    def identity(self) -> str:
        """Text that differs from one seed to another."""
        return self.key.hex()

    def generator(self, name: object) -> np.random.Generator:
        """Return a NumPy Generator of its own for one use by the user's code."""
        return np.random.Generator(
            np.random.PCG64(np.frombuffer(self.branch(name).key, "<u4"))
        )

    def branch(self, name: object) -> "Stream":
        """Return an independent stream for another purpose."""
        message = self.key + f"/{name}".encode()
        key = hashlib.blake2b(message, digest_size=24).digest()
        return Stream(key, given=self.given)

    def integers(self, bounds: Bounds, width: int, start: int, stop: int) -> Ints:
        """Draw uniformly below `bounds`, one bound or one for each column."""

        def draw(page: int, rows: int) -> Ints:
            return self._page_of_integers(page, rows, bounds, width)

        return self._paged(draw, width, start, stop)

    def bits(self, width: int, start: int, stop: int) -> Ints:
        """Draw zeros and ones."""

        def draw(page: int, rows: int) -> Ints:
            words = self.branch(page)._words(-(-rows * width // 64)).view(np.uint8)
            return np.unpackbits(words, count=rows * width).reshape(rows, width)

        return self._paged(draw, width, start, stop)

    def uniforms(self, width: int, start: int, stop: int) -> Floats:
        """Draw from the open interval (0, 1)."""

        def draw(page: int, rows: int) -> Floats:
            words = self.branch(page)._words(rows * width) >> np.uint64(12)
            return ((words.view(np.int64) + 0.5) * 2.0**-52).reshape(rows, width)

        return self._paged(draw, width, start, stop)

    def choices(self, shares: Floats, width: int, start: int, stop: int) -> Ints:
        """Draw numbers below `len(shares)`, each with its share as its chance."""
        edges = np.cumsum(shares)[:-1] * 2**16
        whole = edges.astype(np.uint16)

        def draw(page: int, rows: int) -> Ints:
            # Sixteen random bits settle nearly every draw, and the rest get more.
            source = self.branch(page)
            pieces = source._pieces(rows * width, np.dtype("<u2"))
            chosen = np.zeros(len(pieces), np.min_scalar_type(len(shares)))
            is_tied = np.zeros(len(pieces), bool)
            for edge in whole:
                chosen += (pieces > edge).view(np.uint8)
                is_tied |= pieces == edge
            tied = np.flatnonzero(is_tied)
            more = source.branch("ties")._words(len(tied)) * 2.0**-64
            chosen[tied] = np.searchsorted(edges, pieces[tied] + more)
            return chosen.reshape(rows, width)

        return self._paged(draw, width, start, stop)

    def orders(self, width: int, start: int, stop: int) -> Ints:
        """Put the numbers below `width` in random order."""

        def draw(page: int, rows: int) -> Ints:
            return self.branch(page)._page_of_orders(rows, width)

        return self._paged(draw, width, start, stop)

    def normals(self, width: int, start: int, stop: int) -> Floats:
        """Draw standard normal values."""
        return np.asarray(ndtri(self.uniforms(width, start, stop)))

    def _page_of_integers(
        self, page: int, rows: int, bounds: Bounds, width: int
    ) -> Ints:
        # Cut the range of a 16- or 32-bit piece into `bound` equal bins, and redraw
        # what falls past the last. That has no bias, and NumPy divides very quickly.
        source = self.branch(page)
        piece = np.dtype("<u2" if np.max(bounds) <= _LARGEST_16_BIT_BOUND else "<u4")
        limits = np.asarray(bounds, piece)
        bins = piece.type(np.iinfo(piece).max) // limits
        draws = source._pieces(rows * width, piece).reshape(rows, width)
        draws //= bins
        if limits.ndim == 0 and draws.max() < limits:
            return draws
        flat, rejected = draws.ravel(), np.flatnonzero(draws >= limits)
        while len(rejected):
            source = source.branch("again")
            columns = rejected % width if limits.ndim else ()
            redrawn = source._pieces(len(rejected), piece) // bins[columns]
            flat[rejected] = redrawn
            rejected = rejected[redrawn >= limits[columns]]
        return draws

    def _page_of_orders(self, rows: int, width: int) -> Ints:
        # NumPy sorts 16-bit keys by radix, several times as fast as longer ones. Only
        # the keys that tie are given more random bits, and sorted again.
        keys = self._pieces(rows * width, np.dtype("<u2")).reshape(rows, width)
        orders = np.argsort(keys, axis=1, kind="stable")
        ranked = keys.take(orders + np.arange(rows)[:, None] * width).ravel()
        follows = np.zeros(rows * width + 1, bool)
        np.equal(ranked[1:], ranked[:-1], out=follows[1:-1])
        follows[::width] = False
        tied = np.flatnonzero(follows[:-1] | follows[1:])
        runs = np.cumsum(~follows[tied], dtype=np.uint64) << np.uint64(64 - _RUN_BITS)
        runs |= self.branch("ties")._words(len(tied)) >> np.uint64(_RUN_BITS)
        flat = orders.ravel()
        flat[tied] = flat[tied[np.argsort(runs, kind="stable")]]
        return flat.reshape(rows, width)

    def _words(self, count: int) -> NDArray[np.uint64]:
        generator = np.random.SFC64(_FixedState(self.key))  # type: ignore[arg-type]
        return generator.random_raw(count).astype("<u8", copy=False)

    def _pieces(self, count: int, piece: np.dtype[Any]) -> NDArray[Any]:
        return self._words(-(-count * piece.itemsize // 8)).view(piece)[:count]

    @staticmethod
    def _paged(
        draw: Callable[[int, int], NDArray[Any]], width: int, start: int, stop: int
    ) -> NDArray[Any]:
        length = page_length(width)
        pieces = [
            draw(first // length, (last - 1) % length + 1)[first % length :]
            for first, last in page_spans(width, start, stop)
        ]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | Stream | None


def as_stream(seed: object) -> Stream:
    """Turn a `seed=` argument into a stream. A Generator is advanced.

    For None it picks an integer, which R and spreadsheets can hold exactly.
    """
    if isinstance(seed, Stream):
        return seed
    given: int | str = f"a NumPy {type(seed).__name__}"
    if isinstance(seed, np.random.Generator):
        seed = np.random.SeedSequence(seed.bit_generator.random_raw(4).tolist())
    elif seed is None or isinstance(seed, Integral):
        given = secrets.randbits(31) if seed is None else whole_number(seed, "seed", 0)
        seed = np.random.SeedSequence(given)
    if not isinstance(seed, np.random.SeedSequence):
        raise InputTypeError(
            "`seed` must be an integer, a NumPy Generator or SeedSequence, "
            f"tb.r_seed(n) or None, not {seed!r}."
        )
    return Stream(
        seed.generate_state(6, np.uint32).astype("<u4").tobytes(), given=given
    )


class _FixedState(ISeedSequence):
    """Seeds SFC64 with 24 hashed bytes, at a fraction of a SeedSequence's cost."""

    def __init__(self, key: bytes) -> None:
        self._key = key

    def generate_state(self, n_words: int, dtype: Any = np.uint64) -> NDArray[Any]:
        return np.frombuffer(self._key, "<u8", n_words).astype(dtype)
