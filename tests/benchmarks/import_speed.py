"""How long a new Python takes to import tidyboot, and to bootstrap a mean with it."""

import subprocess
import sys
import time

RUNS = 5
SAMPLE = "import numpy as np; x = np.random.default_rng(1).normal(size=100);"
JOBS = {
    "import, against numpy and polars": ("import tidyboot", "import numpy, polars"),
    "script of a mean, against scipy.stats.bootstrap": (
        SAMPLE + "import tidyboot as tb;"
        "boots = tb.bootstrap(x, 2000, seed=1);"
        "print(tb.summarize_terms(tb.map_each(boots, np.mean)))",
        SAMPLE + "from scipy.stats import bootstrap;"
        "print(bootstrap((x,), np.mean, n_resamples=2000, method='percentile', rng=1)"
        ".confidence_interval)",
    ),
}


def seconds(code):
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
    return time.perf_counter() - start


for name, scripts in JOBS.items():
    runs = [[seconds(code) for code in scripts] for _ in range(RUNS)]
    ours, peer = map(min, zip(*runs, strict=True))
    print(f"{name}: {ours:.2f} s and {peer:.2f} s, {ours / peer:.2f} times as long")
