"""Slow, plain twins of the estimators and intervals. Nothing here uses tidyboot.

An estimator's twin takes one sample as a record array, in which `w` is the precision
weight and `share` the Bayesian weight, scaled to a mean of 1. It returns estimates,
standard errors (None where it cannot tell) and degrees of freedom. `claimed` is the
fit under test, which settles ties; a test of a null hypothesis claims only the slope.
"""

import numpy as np
from scipy import stats
from scipy.special import expit, ndtr, ndtri

NEW_X = [-1.0, 0.5]
ROOT_2_PI = np.sqrt(2 * np.pi)


def line(x):
    return np.column_stack([np.ones(len(x)), x])


def weighted_fit(X, y, w):
    bread = np.linalg.inv(X.T * w @ X)
    return bread @ (X.T * w @ y), bread


def least_squares(rows, se, claimed, at=None, effect=None, instrument=None):
    design, y, w, share = line(rows["x"]), rows["y"], rows["w"], rows["share"]
    if effect:
        design = np.column_stack([design, rows[effect]])
    X = design
    if instrument:
        Z = line(rows[instrument])
        X = Z @ weighted_fit(Z, design, w * share)[0]
    beta, bread = weighted_fit(X, y, w * share)
    e, n, df = y - design @ beta, len(y), len(y) - len(beta)
    # A Bayesian weight is that many copies of a row, so it enters the meat once.
    scores = X * (w * e * np.sqrt(share))[:, None]
    if se == "classical":
        meat = np.linalg.inv(bread) * (w * share @ e**2) / df
    elif se == "cluster":
        sums = (np.unique(rows["draw"])[:, None] == rows["draw"]) @ scores
        G = len(sums)
        meat, df = sums.T @ sums * G / (G - 1) * (n - 1) / df, G - 1
    else:
        room = 1 - np.minimum(share, 1) * w * (X @ bread * X).sum(axis=1)
        factor = {"HC0": 1, "HC1": n / df, "HC2": 1 / room, "HC3": 1 / room**2}[se]
        meat = scores.T * factor @ scores
    L = np.eye(3)[1:2] if effect else np.eye(2) if at is None else line(at)
    return L @ beta, np.sqrt(np.diag(L @ bread @ meat @ bread @ L.T)), df


# The mean and its slope at the linear predictor, and the variance at that mean.
FAMILIES = {
    "logit": lambda t: (expit(t), expit(t) * expit(-t), expit(t) * expit(-t)),
    "probit": lambda t: (ndtr(t), np.exp(-t * t / 2) / ROOT_2_PI, ndtr(t) * ndtr(-t)),
    "poisson": lambda t: (np.exp(t),) * 3,
}


def glm(rows, se, claimed, response, family, effect=None):
    """Fisher scoring from zero."""
    X, y = line(rows["x"]), rows[response]
    if effect:
        X = np.column_stack([X, rows[effect][:, None] == np.unique(rows[effect])[1:]])
    beta, wanted = np.zeros(X.shape[1]), slice(1 if effect else 0, 2)
    for _ in range(100):
        before, eta = beta, X @ beta
        mean, slope, variance = FAMILIES[family](eta)
        w = rows["w"] * rows["share"] * slope**2 / variance
        beta, bread = weighted_fit(X, eta + (y - mean) / slope, w)
        if abs(beta - before).max() < 1e-9:
            break
    return beta[wanted], np.sqrt(np.diag(bread))[wanted], np.inf


def average_slope(rows, se, claimed, family):
    """Average the slope of a GLM's mean; differentiate that for the delta method."""
    X, w = line(rows["x"]), rows["w"] * rows["share"]
    beta = glm(rows, se, None, "count", family)[0]

    def effect(b):
        return np.average(FAMILIES[family](X @ b)[1] * b[1], weights=w)

    _, slope, variance = FAMILIES[family](X @ beta)
    covariance = weighted_fit(X, rows["count"], w * slope**2 / variance)[1]
    rises = np.array([effect(beta + h) - effect(beta - h) for h in 1e-6 * np.eye(2)])
    error = np.sqrt(rises @ covariance @ rises) / 2e-6
    return np.array([effect(beta)]), np.array([error]), np.inf


def huber(rows, se, claimed, k=1.345):
    """Reweight from least squares; the median averages the middle unit of shares."""
    root, share, n = np.sqrt(rows["w"]), rows["share"], len(rows)
    X, y = line(rows["x"]) * root[:, None], rows["y"] * root
    beta, bread = weighted_fit(X, y, share)
    for _ in range(5000):
        before, size = beta, abs(y - X @ beta)
        order = np.argsort(size)
        area = np.r_[0, (share * size)[order].cumsum()]
        ends = np.interp(
            [n / 2 - 0.5, n / 2 + 0.5], np.r_[0, share[order].cumsum()], area
        )
        bound = k * (ends[1] - ends[0]) / ndtri(0.75)
        beta = weighted_fit(X, y, share * bound / np.maximum(size, bound))[0]
        if abs(beta - before).max() < 1e-11:
            break
    near = share @ (size <= bound) / n
    variance = share @ np.minimum(size, bound) ** 2 / (n - 2) / near**2
    correction = 1 + 2 / n * (1 - near) / near
    return beta, correction * np.sqrt(variance * np.diag(bread)), np.inf


def least_absolute(rows, se, claimed):
    """Try the line through each pair of rows; a claim that ties with the best wins."""
    x, y, w = rows["x"], rows["y"], rows["w"]
    i, j = np.nonzero(x[:, None] < x)
    slopes = (y[j] - y[i]) / (x[j] - x[i])
    lines = np.column_stack([y[i] - slopes * x[i], slopes])
    if claimed is not None:
        intercepts = claimed[:1] if len(claimed) == 2 else y - claimed[0] * x
        claims = np.column_stack([intercepts, np.full(len(intercepts), claimed[-1])])
        lines = np.vstack([claims, lines])
    losses = abs(y - lines @ line(x).T) @ (w * rows["share"])
    beta, n = lines[np.argmax(losses <= losses.min() * (1 + 1e-12))], len(y)
    if claimed is None or len(claimed) < 2 or np.ptp(rows["share"]) > 0:
        return beta, None, n - 2
    # QuantReg's kernel sandwich, with Hall and Sheather's bandwidth.
    e, window = y - line(x) @ beta, np.cbrt(ndtri(0.975) ** 2 * 0.75 / np.pi / n)
    off, s = abs(e) > 1e-9, np.ones(n)
    if np.ptp(w[off]) > 0:  # The errors' spread is a power of the weights.
        s = w ** -np.polyfit(np.log(w[off]), np.log(abs(e[off])), 1)[0].clip(-1, 1)
    spread = min(np.std(s * y), np.ptp(np.quantile(s * e, [0.25, 0.75])) / 1.34)
    h = 2 * spread * ndtri(0.5 + window)
    density = 0.75 * np.maximum(1 - (s * e / h) ** 2, 0).mean() / h
    influence = weighted_fit(line(x), y, w * s)[1] @ line(x).T * w
    return beta, np.linalg.norm(influence, axis=1) / density / 2, n - 2


def trimmed_centre(values, w):
    """Move from each value to the mean of the nearest half, and take the best end."""
    centres, half = values, (len(values) + 3) // 2
    for _ in range(20):
        squares = w * (values - centres[:, None]) ** 2
        near = np.argsort(squares)[:, :half]
        centres = np.average(values[near], axis=1, weights=w[near])
    return centres[np.sort(squares)[:, :half].sum(axis=1).argmin()]


def least_trimmed(rows, se, claimed):
    """Refit to the half nearest the claim, which must give the claim back."""
    X, y, n = line(rows["x"]), rows["y"], len(rows)
    if len(claimed) < 2:
        claimed = [trimmed_centre(y - claimed[0] * rows["x"], rows["w"]), claimed[0]]
    order = np.argsort(rows["w"] * (y - X @ claimed) ** 2)
    kept = np.diff(np.minimum(rows["share"][order].cumsum(), (n + 3) // 2), prepend=0)
    return weighted_fit(X[order], y[order], rows["w"][order] * kept)[0], np.nan, n - 2


def mean(rows, se, claimed, has_se=False):
    std_error = rows["y"].std() / np.sqrt(len(rows)) if has_se else np.nan
    return [np.average(rows["y"], weights=rows["w"] * rows["share"])], std_error, np.inf


def mean_product(rows, se, claimed):
    products = rows["y"] * rows["x"]
    return [np.average(products, weights=rows["w"] * rows["share"])], np.nan, np.inf


def with_exp_of_slope(estimate, se, df):
    """Add exp(slope) as a term, with the delta method's standard error."""
    derived = np.exp(estimate[-1])
    if np.ndim(se):
        se = np.append(se, derived * se[-1])
    return np.append(estimate, derived), se, df


def inner_rank(values, original):
    """Place `original` among m values, of which the k-th stands at (k - 1/2) / m."""
    values, m = np.sort(values), len(values)
    places = np.arange(0.5, m) / m
    if len(tied := places[np.isclose(values, original, rtol=1e-10, atol=0)]):
        return np.clip(0.5, tied[0], tied[-1])
    return np.interp(original, values, places, 0.25 / m, 1 - 0.25 / m)


def null_p_values(stars, observed):
    """Count the resamples that are at least as extreme as the data, and the data."""
    is_tied = np.isclose(stars, observed, rtol=1e-9, atol=1e-12)
    greater, less = (
        (1 + (is_beyond | is_tied).sum(axis=0)) / (1 + len(stars))
        for is_beyond in (stars > observed, stars < observed)
    )
    both = np.minimum(2 * np.minimum(greater, less), 1)
    return {"greater": greater, "less": less, "two-sided": both}


def acceleration(left_out, strata):
    """Efron's a, from the estimates without each unit and the units' strata."""
    parts = [left_out[strata == stratum] for stratum in np.unique(strata)]
    U = np.concatenate([(p.mean(axis=0) - p) * (1 - 1 / len(p)) for p in parts])
    return (U**3).sum(axis=0) / 6 / (U**2).sum(axis=0) ** 1.5


def jackknife_se_and_df(left_out, strata):
    parts = [left_out[strata == stratum] for stratum in np.unique(strata)]
    variance = sum((len(p) - 1) * p.var(axis=0) for p in parts)
    U = np.concatenate([(p.mean(axis=0) - p) * (1 - 1 / len(p)) for p in parts])
    kurtosis = stats.kurtosis(U, fisher=False)
    return np.sqrt(variance), np.minimum(2 * len(U) / (kurtosis - 1), len(U))


def spread_and_bias(t):
    if t.is_jackknife:
        scale = t.n_units - 1
        return np.sqrt(scale * t.stars.var()), scale * (t.stars.mean() - t.estimate)
    return t.stars.std(ddof=1), t.stars.mean() - t.estimate


def bca(t, tails, a):
    z0 = ndtri(np.mean(t.stars < t.estimate))
    z = z0 + ndtri(tails)
    return np.quantile(t.stars, ndtr(z0 + z / (1 - a * z)))


def expanded(t, tails):
    n, df = t.n_units, t.n_units - t.n_strata
    stretch = np.sqrt(n / (n - 1 if t.is_corrected else df))
    return np.quantile(t.stars, ndtr(stretch * stats.t.ppf(tails, df)))


def normal(t, tails):
    spread, bias = spread_and_bias(t)
    return t.estimate - bias + ndtri(tails) * spread


def studentized(t, tails):
    pivots = (t.stars - t.estimate) / t.star_ses
    return t.estimate - t.std_error * np.quantile(pivots, 1 - tails)


def simultaneous(t, tails):
    """For a term on its own, this is the symmetric bootstrap-t interval."""
    has_se = not np.isnan(t.std_error)
    pivots = (t.stars - t.estimate) / (t.star_ses if has_se else 1)
    reach = np.quantile(abs(pivots), tails[1] - tails[0]) * (
        t.std_error if has_se else 1
    )
    return t.estimate + np.array([-reach, reach])


def widened(t, tails):
    stretch, parts = 1, []
    if not np.isnan(t.n_units):
        df, width = t.n_units - t.n_strata, np.ptp(np.quantile(t.stars, [0.025, 0.975]))
        se = min(t.stars.std(ddof=1), width / 2) * np.sqrt(t.n_units / df)
        jackknife_se = t.jackknife_se * (t.n_units / df if t.n_strata > 1 else 1)
        se = (max if t.keeps_rows else min)(se, jackknife_se)
        df = min(max(t.jackknife_df, 6), df)
        stretch = np.clip(2 * stats.t.ppf(0.975, df) * se / width, 1, 1.3)
        parts = [t.estimate + stats.t.ppf(tails, df) * se]
    for limits in (
        np.quantile(t.stars, tails),
        bca(t, tails, np.nan_to_num(t.acceleration)),
    ):
        parts.append(t.estimate + stretch * (limits - t.estimate))
    return np.array([np.min(parts, axis=0)[0], np.max(parts, axis=0)[1]])


def simultaneous_widened(t, tails):
    usual = np.array([0.025, 0.975])
    stretch = max(np.ptp(widened(t, usual)) / np.ptp(simultaneous(t, usual)), 1)
    return t.estimate + stretch * (simultaneous(t, tails) - t.estimate)


def student(t, tails):
    return t.estimate + stats.t.ppf(tails, t.n_units - 1) * spread_and_bias(t)[0]


# Each takes what is known of one term, and the two tail probabilities.
def calibrated(term, tails):
    tail = np.quantile(np.minimum(term.ranks, 1 - term.ranks), 2 * tails[0])
    return np.quantile(term.stars, [tail, 1 - tail])


LIMITS = {
    "calibrated": calibrated,
    "percentile": lambda t, tails: np.quantile(t.stars, tails),
    "basic": lambda t, tails: 2 * t.estimate - np.quantile(t.stars, 1 - tails),
    "normal": normal,
    "expanded": expanded,
    "se": lambda t, tails: t.estimate + ndtri(tails) * spread_and_bias(t)[0],
    "bc": lambda t, tails: bca(t, tails, 0),
    "bca": lambda t, tails: bca(t, tails, t.acceleration),
    "simultaneous": simultaneous,
    "simultaneous-widened": simultaneous_widened,
    "widened": widened,
    "studentized": studentized,
    "t": student,
}
