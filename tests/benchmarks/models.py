"""Time Huber, LAD and logit fits beside statsmodels, NumPy, and R if it is here."""

import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import polars as pl
import statsmodels.api as sm
from peers import (
    CPS,
    CRIME,
    UN,
    VIETNAM,
    Case,
    loop_seconds_each,
    pipeline,
    race,
    report,
    seconds,
)

# Prints the seconds for one resample by the fastest of quantreg's case bootstraps.
BOOT_RQ = """
suppressMessages(library(quantreg))
given <- commandArgs(TRUE); data <- as.matrix(read.csv(given[1], header = FALSE))
y <- data[, 1]; x <- data[, -1]; B <- as.integer(given[2])
time <- function(call) system.time(suppressWarnings(call))[["elapsed"]]
start <- suppressWarnings(rq.fit(x, y, method = "fn"))$coef
times <- time(boot.rq.pwxy(x, y, 0.5, start, R = B))
if (length(y) < 1000) times <- c(times, time(boot.rq(x, y, 0.5, R = B)))
cat(min(times) / B)
"""


def quantreg_seconds_each(X, y, B):
    probe = ["Rscript", "-e", "library(quantreg)"]
    if (
        not shutil.which("Rscript")
        or subprocess.run(probe, capture_output=True).returncode
    ):
        return None
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "data.csv"), Path(folder, "boot.R")
        np.savetxt(data, np.column_stack([y, X]), delimiter=",")
        script.write_text(BOOT_RQ)
        printed = subprocess.check_output(["Rscript", script, data, str(B)])
    return float(printed.split()[-1])


def lad(case, B, loop_length, target):
    X, y = case.arrays()
    ours = seconds(lambda: pipeline(case, B, model="lad"), 3)
    name = f"LAD, {case.name}, B = {B:,}"
    each = loop_seconds_each(
        lambda i: sm.QuantReg(y[i], X[i]).fit(), len(y), loop_length
    )
    report(name, ours, "statsmodels QuantReg loop", each * B, target)
    each = quantreg_seconds_each(X, y, B)
    if each is None:
        print(f"{name}: R with quantreg is not installed")
    else:
        report(name, ours, "R quantreg at its best", each * B, 1)


def huber(case=CRIME, B=2000):
    X, y = case.arrays()
    ours = seconds(lambda: pipeline(case, B, model="huber"), 3)
    each = loop_seconds_each(lambda i: sm.RLM(y[i], X[i]).fit().bse, len(y), 100)
    report(f"Huber, {case.name}, B = {B:,}", ours, "statsmodels RLM loop", each * B, 30)


def newton_logit(columns, y, weights, start, mean):
    """Return a weighted logit's coefficients and standard errors.

    `columns` is X', and `mean` holds the probabilities at `start` and is overwritten.
    """
    beta, observed = start.copy(), weights * y
    for _ in range(50):
        expected = weights * mean
        gradient = columns @ (observed - expected)
        expected *= 1 - mean
        covariance = np.linalg.inv((columns * expected) @ columns.T)
        step = covariance @ gradient
        beta += step
        # The error left is about the step squared, and the Hessian's about the step.
        if step @ step < 1e-14:
            break
        np.exp(-beta @ columns, out=mean)
        mean += 1
        np.divide(1.0, mean, out=mean)
    return beta, np.sqrt(covariance.diagonal())


def newton_loop(X, y, B):
    """Bootstrap a logit from the original fit, on the drawn rows with their counts."""
    (n, p), rng = X.shape, np.random.default_rng(1)
    start, _ = newton_logit(X.T, y, np.ones(n), np.zeros(p), np.full(n, 0.5))
    table = np.ascontiguousarray(np.vstack([X.T, y, 1 / (1 + np.exp(-X @ start))]))
    fits = np.empty((B, 2, p))
    for fit in fits:
        counts = np.bincount(rng.integers(n, size=n), minlength=n)
        rows = np.flatnonzero(counts > 0)
        drawn, weights = table.take(rows, axis=1), counts.take(rows).astype(float)
        fit[:] = newton_logit(drawn[:p], drawn[p], weights, start, drawn[-1])
    return fits


def logit(n, loop_length, B=1000):
    rng = np.random.default_rng(1)
    data = pl.DataFrame(rng.normal(size=(n, 5)), list("abcde"))
    odds = np.exp(data.to_numpy() @ [1, -0.5, 0.25, 0, 0.5])
    case = Case(
        "",
        data.with_columns(y=rng.binomial(1, odds / (1 + odds))),
        "y ~ a + b + c + d + e",
    )
    X, y = case.arrays()
    ours, loop = race(
        [lambda: pipeline(case, B, model="logit"), lambda: newton_loop(X, y, B)], 3
    )
    name = f"Logit, n = {n:,}, B = {B:,}"
    each = loop_seconds_each(
        lambda i: sm.Logit(y[i], X[i]).fit(disp=0).bse, n, loop_length
    )
    report(name, ours, "statsmodels Logit loop", each * B, 10)
    report(name, ours, "warm NumPy Newton loop", loop, 2)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Maximum number of iterations")
    lad(UN, 5000, 100, 50)
    lad(VIETNAM, 1000, 30, 15)
    lad(CPS, 500, 10, 15)
    huber()
    logit(1000, 500)
    logit(20_000, 30)
