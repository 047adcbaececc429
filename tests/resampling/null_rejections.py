"""How often each permutation test rejects a true null. Run it for a large study."""

import numpy as np
import polars as pl

import tidyboot as tb

N, B = 24, 39  # With 39 permutations, a two-sided p-value can be exactly 0.05.
BLOCK = np.arange(N) // 2


def plain(rng):
    data = {"x": np.arange(N) < 8, "y": rng.exponential(size=N)}
    return data, "y ~ x", {}


def strata(rng):
    level = 3 * rng.normal(size=N // 2)[BLOCK]
    data = {"x": level + rng.normal(size=N), "y": level + rng.exponential(size=N)}
    return data, "y ~ x", {"strata": "block"}


def cluster(rng):
    x, level = rng.normal(size=(2, N // 2))[:, BLOCK]
    return {"x": x, "y": 2 * level + rng.normal(size=N)}, "y ~ x", {"cluster": "block"}


def freedman_lane(rng):
    Z, formula = rng.normal(size=(6, N)), "y ~ x + z0 + z1 + z2 + z3 + z4 + z5"
    data = {"x": Z[0] + rng.normal(size=N) / 2, "y": Z.sum(0) + rng.exponential(size=N)}
    return data | {f"z{j}": z for j, z in enumerate(Z)}, formula, {"formula": formula}


DESIGNS = [plain, strata, cluster, freedman_lane]


def p_values(design, runs):
    rng, fits = np.random.default_rng(1), []
    for run in range(runs):
        data, formula, options = design(rng)
        perms = tb.permute(data | {"block": BLOCK}, "x", B, seed=run, **options)
        fits.append(tb.fit_each(perms, formula).with_columns(run=run))
    return tb.summarize_terms(pl.concat(fits))["p_value"].to_numpy()


if __name__ == "__main__":
    for design in DESIGNS:
        print(design.__name__, np.mean(p_values(design, 4000) <= 0.05), flush=True)
