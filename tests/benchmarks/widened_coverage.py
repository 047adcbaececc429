"""How often the widened interval covers, and how wide it is, as Markdown tables.

python tests/benchmarks/widened_coverage.py [tuning | held-out] [number of data sets]

The tuning table is kept in widened_coverage.md, and the other in the manual.
"""

import sys
import warnings

import numpy as np
from designs import HELD_OUT, TUNING

import tidyboot as tb

INTERVALS = ["percentile", "bca", "widened", "advised"]
FOR_CALIBRATED = 200  # Enough data sets for a median width.


def measure(design, n_datasets, seed):
    """Return each interval's coverage, and the widened one's relative widths."""
    study = design.study(INTERVALS, n_datasets, seed)
    widths = dict(study.select("interval", "median_width").iter_rows())
    to_calibrated = np.nan
    if design.is_least_squares:
        pair = design.study(["widened", "calibrated"], FOR_CALIBRATED, seed, inner=100)
        to_calibrated = pair["median_width"][0] / pair["median_width"][1]
    coverage = [100 * (share or np.nan) for share in study["coverage"]]
    return [*coverage, widths["widened"] / widths["percentile"], to_calibrated]


def main(which="held-out", n_datasets=1000):
    warnings.simplefilter("ignore", tb.TidybootWarning)
    widths = "Width / percentile | Width / calibrated"
    print(f"| Design | Percentile | BCa | Widened | Advised | {widths} |")
    print("|---|" + "--:|" * 6)
    rows = []
    for seed, (name, design) in enumerate(
        {"tuning": TUNING, "held-out": HELD_OUT}[which].items()
    ):
        rows.append(measure(design, int(n_datasets), seed))
        show(name, rows[-1])
    show("**Mean**", np.nanmean(rows, axis=0))


def show(name, row):
    cells = [f"{x:.{1 + (j > 3)}f}".replace("nan", "") for j, x in enumerate(row)]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
