"""The one policy for how much work is done at once.

NumPy is quick only on arrays that are large enough to hide Python's overhead, and small
enough to stay in the processor's cache or in memory. So every loop over resamples, rows
or terms takes as many at once as fit in one of these budgets, which count the numbers
in its largest array. A size depends on the shape of the problem alone, and never on the
machine or the workers, so that results do not either.
"""

# For an array that is passed over many times, as by an iterative solver.
IN_CACHE = 2**16
# For an array that is made, read once or twice and dropped, as a batch of resamples is.
IN_A_BATCH = 2**19
# For work that gains from every increase in size, so that only memory limits it.
IN_MEMORY = 2**22
# Calls of the user's code: few enough for the progress bar to move.
CALLS_IN_A_BATCH = 16


def how_many(cells_each: int, budget: int) -> int:
    """Return how many items of `cells_each` numbers fit in `budget`, at least one."""
    return max(budget // max(cells_each, 1), 1)


def spans(total: int, size: int) -> list[tuple[int, int]]:
    """Cut `range(total)` into (start, stop) pieces of at most `size`."""
    return [(start, min(start + size, total)) for start in range(0, total, size)]


def blocks(total: int, cells_each: int, budget: int) -> list[slice]:
    """Cut `total` items of `cells_each` numbers into slices that fit in `budget`."""
    size = how_many(cells_each, budget)
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]
