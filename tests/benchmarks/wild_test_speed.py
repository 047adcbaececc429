"""Time `wild_test` beside pyfixest's `wildboottest`, in one warm process.

It needs `pip install pyfixest wildboottest`. Our time includes the fit and the
interval; pyfixest's model is fitted beforehand, and it gives no interval.
"""

from functools import partial

import pyfixest
from peers import race, report

import tidyboot as tb

FORMULA, TERM, B = "lnrlfood ~ lntotal + hhsize + urban", "hhsize", 9999


def main():
    data = tb.load_vietnam()
    fit = pyfixest.feols(FORMULA, data.to_pandas(), vcov={"CRV1": "commune"})
    runners = (
        partial(tb.wild_test, data, FORMULA, TERM, cluster="commune", B=B, seed=1),
        partial(fit.wildboottest, reps=B, param=TERM, seed=1),
    )
    ours, theirs = race(runners, 5)
    report(f"Vietnam by commune, B = {B:,}", ours, "pyfixest", theirs, 3)


if __name__ == "__main__":
    main()
