"""Groups, such as rooms, that lie inside the clusters that are resampled."""

import re

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from helpers import each_resample
from numpy.testing import assert_allclose
from statsmodels.genmod.cov_struct import Exchangeable

import tidyboot as tb

_rng, _row = np.random.default_rng(1), np.arange(96)
DATA = pl.DataFrame(
    {
        "school": _row // 12,
        "room": _row // 4,
        "x": _rng.normal(size=96),
        "y": _rng.normal(size=96) + _rng.normal(size=24)[_row // 4],
        "hit": _row % 2,
    }
)
MODELS = {
    "y ~ x": lambda f, d, groups: smf.mixedlm(f, d, groups=groups).fit(),
    "y ~ 1 + x": lambda f, d, groups: smf.gee(
        f, groups, d, cov_struct=Exchangeable()
    ).fit(),
    "hit ~ 0 + x": lambda f, d, groups: smf.conditional_logit(f, d, groups=groups).fit(
        disp=0
    ),
}


def resamples():
    return tb.bootstrap(DATA, 3, cluster="school", seed=1)


def with_own_rooms(boots):
    own = pl.col("room") + 100 * pl.col("cluster_draw")
    return [rows.with_columns(own).to_pandas() for rows in each_resample(boots)]


@pytest.mark.parametrize("formula", MODELS)
def test_the_advice_gives_each_copy_its_own_rooms(formula):
    boots, model = resamples(), MODELS[formula]

    def slopes(groups):
        fits = tb.fit_each(
            boots, formula, model=lambda f, d: model(f, d, groups(d)), jackknife=False
        )
        return fits.filter(term="x")["estimate"]

    with pytest.raises(tb.FitError, match="'cluster_draw', 'room'") as error:
        slopes(lambda d: "room")
    advice = re.search(r"groups=(.*ngroup\(\))", str(error.value))[1]
    expected = [model(formula, d, "room").params["x"] for d in with_own_rooms(boots)]
    assert_allclose(slopes(lambda d: eval(advice)), expected, rtol=1e-5)


def test_absorbed_rooms_need_no_advice():
    boots = resamples()
    expected = [
        smf.ols("y ~ x + C(room)", d).fit().params["x"] for d in with_own_rooms(boots)
    ]
    assert_allclose(tb.fit_each(boots, "y ~ x | room")["estimate"], expected)


@pytest.mark.parametrize("dtype", [pl.Int64, pl.String])
def test_a_statistic_of_rooms_is_told_to_keep_copies_apart(dtype):
    data = DATA.with_columns(pl.col("room").cast(dtype))
    boots = tb.bootstrap(data, 3, cluster="school", seed=1)

    def spread(*by):
        return lambda rows: rows.group_by(by).agg(pl.mean("y"))["y"].std()

    with pytest.warns(tb.TidybootWarning, match=r"by \['cluster_draw', 'room'\]"):
        tb.map_each(boots, spread("room"))
    expected = [
        d.groupby("room")["y"].mean().std() for d in with_own_rooms(resamples())
    ]
    fits = tb.map_each(boots, spread("cluster_draw", "room"))
    assert_allclose(fits["estimate"], expected)
