"""`ns`: natural cubic splines, with the columns of R's `splines::ns`.

A natural spline is cubic between its knots and straight beyond the outer two. Take the
cubic B-splines B(x), and let C hold their second derivatives at those two knots. The
basis is B(x)N, where the columns of N span the null space of C and come from the QR
factors of C'. See Hastie, Tibshirani and Friedman (2009), The Elements of Statistical
Learning, section 5.2.1.
"""

from typing import Any

import numpy as np

from tidyboot.lazy import formulaic
from tidyboot.support.arrays import Floats

_DEGREE = 3


def natural_spline(
    values: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    boundary_knots: Any = None,
    _state: Any = None,
) -> Any:
    """Give a basis that is cubic between the knots and linear beyond the boundary."""
    x = np.asarray(values, dtype=np.float64)
    if "knots" not in _state:
        _state["knots"] = _place_knots(x, df, knots, intercept, boundary_knots).tolist()
    basis = _basis(x, np.array(_state["knots"]), intercept)
    columns = dict(enumerate(basis.T, start=1))
    return formulaic.FactorValues(
        columns, kind="numerical", format="{name}[{field}]", encoded=False
    )


def _place_knots(
    x: Floats, df: int | None, knots: Any, intercept: bool, boundary: Any
) -> Floats:
    """Return every knot in order, from one boundary to the other."""
    x = x[np.isfinite(x)]
    ends = np.sort(np.ravel([x.min(), x.max()] if boundary is None else boundary))
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise ValueError("ns() needs a column that varies, and two boundary_knots")
    fewest = 1 + bool(intercept)
    if knots is not None:
        inner = np.sort(np.ravel(knots))
        if df not in (None, len(inner) + fewest):
            raise ValueError("give ns() either df or knots, not both")
        advice = "give knots that lie between them"
    else:
        df = fewest if df is None else df
        if df != int(df) or df < fewest:
            raise ValueError(f"df must be a whole number, {fewest} or more")
        levels = np.linspace(0, 1, int(df) - fewest + 2)[1:-1]
        inner = np.quantile(x[(x >= ends[0]) & (x <= ends[1])], levels)
        advice = "many values are tied, so lower df or give knots=[...]"
    if not ((inner > ends[0]) & (inner < ends[1])).all():
        raise ValueError(
            f"the knots {inner.tolist()} are not all inside the boundaries "
            f"{ends.tolist()}; {advice}"
        )
    return np.concatenate([ends[:1], inner, ends[1:]], dtype=np.float64)


def _basis(x: Floats, knots: Floats, intercept: bool) -> Floats:
    from scipy.interpolate import BSpline

    padded = np.pad(knots, _DEGREE, mode="edge")
    wanted = np.eye(len(padded) - _DEGREE - 1)[:, 0 if intercept else 1 :]
    curvatures = BSpline(padded, wanted, _DEGREE)(knots[[0, -1]], 2)
    # Adding zero clears any -0.0, which would flip a reflection away from R's.
    straight = np.linalg.qr(curvatures.T + 0.0, mode="complete").Q[:, 2:]
    spline = BSpline(padded, wanted @ straight, _DEGREE)
    inside = x.clip(knots[0], knots[-1])
    return np.asarray(spline(inside) + (x - inside)[:, None] * spline(inside, 1))
