"""`ns` against R's splines::ns."""

import json
import pickle
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import tidyboot as tb
from tidyboot.studies.from_formula import design_of

R = json.loads(
    (Path(__file__).parents[1] / "reference/natural_spline.json").read_text()
)
DATA = pl.DataFrame({"x": R["x"], "y": np.sin(R["x"])})


@pytest.mark.parametrize("term", R["bases"])
def test_columns_equal_r_on_the_data_and_beyond_it(term):
    design = design_of(DATA, f"y ~ 0 + {term}")
    rows = pl.DataFrame({"x": np.array(R["new"])})
    new = pickle.loads(pickle.dumps(design)).encode_new(rows)
    both = np.vstack([design.sample.X, new.X])
    np.testing.assert_allclose(both, R["bases"][term], atol=1e-11)


def test_terms_are_numbered_from_one():
    terms = tb.tidy_fit(DATA, "y ~ ns(x, 2)")["term"].to_list()
    assert terms == ["Intercept", "ns(x, 2)[1]", "ns(x, 2)[2]"]


@pytest.mark.parametrize(
    ("term", "words", "mended"),
    [
        ("ns(x, 0)", "1 or more", "ns(x, 1)"),
        ("ns(x, knots=[20])", "between them", "ns(x, knots=[4])"),
        ("ns(x, 4, knots=[4])", "not both", "ns(x, knots=[4])"),
        (
            "ns(x, Boundary.knots=c(1, 8))",
            "boundary_knots",
            "ns(x, boundary_knots=c(1, 8))",
        ),
        ("ns(pmax(x, 3), 3)", "lower df", "ns(pmax(x, 3), 2)"),
    ],
)
def test_advice_works(term, words, mended):
    with pytest.raises(tb.InputError, match=words):
        tb.tidy_fit(DATA, f"y ~ {term}")
    assert tb.tidy_fit(DATA, f"y ~ {mended}")["estimate"].null_count() == 0
