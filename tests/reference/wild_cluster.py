"""Write wild_cluster.json from the wildboottest package (0.3.2), which pyfixest calls.

With ten communes it enumerates the signs, so its p-values have no Monte Carlo error.
It leaves ties to rounding, so they are counted here from its t statistics.
"""

import json
from pathlib import Path

import numpy as np
import polars as pl
from wildboottest.wildboottest import WildboottestCL

import tidyboot as tb

TERMS = ["Intercept", "lntotal", "hhsize", "age"]


def peer(data, term, null, B, multipliers):
    X = data.select(pl.lit(1.0), *TERMS[1:]).to_numpy().astype(float)
    j = TERMS.index(term)
    y = data["lnrlfood"].to_numpy() - null * X[:, j]
    test = WildboottestCL(X, y, data["commune"].to_numpy(), np.eye(4)[j], B, seed=1)
    test.get_scores(bootstrap_type="11", impose_null=True)
    test.get_weights(multipliers)
    test.get_numer(), test.get_denom(), test.get_tboot()
    test.get_vcov(), test.get_tstat()
    t = np.ravel(test.t_stat)[0]
    return t, np.mean(np.abs(test.t_boot) >= abs(t) * (1 - 1e-8))


def main():
    cases = []
    for communes, term, null, B, multipliers in [
        (10, "age", 0, 9999, "rademacher"),
        (10, "lntotal", 0.5, 9999, "rademacher"),
        (10, "hhsize", 0.05, 9999, "rademacher"),
        (8, "age", 0, 199_999, "webb"),
        (194, "age", 0, 49_999, "rademacher"),
    ]:
        data = tb.load_vietnam().filter(pl.col("commune") <= communes)
        t, p = peer(data, term, null, B, multipliers)
        case = {"communes": communes, "term": term, "null": null}
        cases.append(case | {"multipliers": multipliers, "statistic": t, "p_value": p})
    Path(__file__).with_suffix(".json").write_text(json.dumps(cases, indent=1) + "\n")


if __name__ == "__main__":
    main()
