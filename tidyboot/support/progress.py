"""A progress bar for someone who is watching, and silence otherwise."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

_SECONDS_BEFORE_SHOWING = 1.5


@contextmanager
def progress_bar(
    total: int, unit: str, progress: bool | None
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances the bar by a count of finished units."""
    if not (_someone_is_watching() if progress is None else progress):
        yield lambda count: None
        return
    delay = 0 if progress else _SECONDS_BEFORE_SHOWING
    with tqdm(total=total, unit=f" {unit}", delay=delay, leave=bool(progress)) as bar:
        yield bar.update


def _someone_is_watching() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    kernel = getattr(shell, "kernel", None)
    if hasattr(kernel, "get_parent"):
        # Report renderers run a kernel too, but tell it that nobody can type.
        request = kernel.get_parent()  # type: ignore[union-attr]
        return bool(request.get("content", {}).get("allow_stdin"))
    return sys.stderr is not None and sys.stderr.isatty()
