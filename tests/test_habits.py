"""What users of SciPy, pandas and R type gets a message with our spelling."""

import copy
import pickle

import numpy as np
import polars as pl
import pytest

import tidyboot as tb

CRIME = tb.load_crime()
BOOTS = tb.bootstrap(CRIME, 100, seed=1)
FITS = tb.fit_each(BOOTS, "violent ~ poverty")
TABLE = tb.summarize_terms(FITS)
X, Y = np.random.default_rng(1).normal(size=(2, 30))


@pytest.mark.parametrize(
    ("habit", "advice"),
    [
        (lambda: tb.bootstrap(CRIME, n_resamples=99), "Write B=99"),
        (lambda: tb.permute(CRIME, "poverty", random_state=1), "Write seed=1"),
        (lambda: tb.wild_test(CRIME, "violent ~ poverty", R=9), "Write B=9"),
        (lambda: tb.bootstrap(CRIME, sed=1), "Did you mean 'seed'"),
        (lambda: tb.bootstrap(CRIME, method="BCa"), "interval='bca' to tb.summarize"),
        (lambda: tb.bootstrap(CRIME, "violent ~ poverty"), "tb.fit_each"),
        (lambda: tb.bootstrap((X,), np.mean), "tb.map_each"),
        (lambda: tb.bootstrap((X, Y), paired=True), "dict of columns"),
        (lambda: tb.fit_each(tb.bootstrap((X, Y)), "y ~ x"), "dict of columns"),
        (lambda: tb.map_each(tb.bootstrap((X, Y)), lambda x, y: x @ y), "dict of col"),
        (lambda: tb.fit_each(BOOTS, "violent ~ 1", cluster="state"), "to tb.bootstrap"),
        (lambda: tb.map_each(BOOTS, np.mean, n_resamples=9), "`B` to tb.bootstrap"),
        (lambda: tb.summarize_terms(FITS, method="bca"), "Write interval='bca'"),
        (lambda: tb.summarize_terms(FITS, alpha=0.05), "Write level=0.95"),
        (lambda: tb.read_data("a.csv", sep=";"), "Write separator=';'"),
        (lambda: tb.summarise_terms, "Did you mean 'summarize_terms'"),
        (lambda: TABLE.to_csv, "write_csv"),
        (lambda: FITS.loc, "filter"),
        (lambda: BOOTS.groupby, "group_by"),
        (lambda: TABLE.estimate, r"frame\['estimate'\]"),
        (lambda: TABLE[TABLE["p_value"] < 0.05], "use filter"),
        (lambda: FITS[pl.col("term") == "poverty"], "use filter"),
        (lambda: TABLE[np.array([True, False]), "term"], "use filter"),
        (lambda: tb.map_each(BOOTS, lambda d: d.violent.mean()), r"rows\['violent'\]"),
        (lambda: tb.map_each(BOOTS, lambda d: d["violent"].values), "to_numpy"),
        (lambda: tb.map_each(BOOTS, lambda d: d[d["metro"] > 50]), "use filter"),
    ],
)
def test_a_habit_is_told_our_spelling(habit, advice):
    with pytest.raises(tb.TidybootError, match=advice):
        habit()


def test_absent_names_are_still_absent_to_other_libraries():
    assert not hasattr(tb, "summarise_terms")
    assert not any(hasattr(TABLE, name) for name in ("iloc", "term", "nothing", "_x"))
    assert pickle.loads(pickle.dumps(copy.deepcopy(TABLE))).equals(TABLE)


def test_a_significance_level_is_questioned_but_obeyed():
    with pytest.warns(tb.TidybootWarning, match="pass level=0.95"):
        assert tb.summarize_terms(FITS, level=0.05)["level"][0] == 0.05
    with pytest.warns(tb.TidybootWarning, match="pass level=0.99"):
        tb.tidy_fit(CRIME, "violent ~ poverty", level=0.01)


def test_a_tuple_of_correlated_samples_is_told_how_to_keep_its_pairs():
    with pytest.warns(tb.TidybootWarning, match="seem to be pairs"):
        tb.bootstrap((X, X + Y / 5))
    tb.bootstrap((np.sort(X), np.sort(Y)))
    boots = tb.bootstrap({"x": X, "y": X + Y / 5}, seed=1)
    table = tb.summarize_terms(tb.map_each(boots, (pl.col("y") - pl.col("x")).mean()))
    assert table["boot_se"].item() == pytest.approx(Y.std() / 5 / 30**0.5, rel=0.05)
