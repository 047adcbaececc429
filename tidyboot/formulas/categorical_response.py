"""A response that is a column of categories, held as their codes."""

import numpy as np
import pandas as pd
import polars as pl

from tidyboot.formulas.encoding import unseen_levels
from tidyboot.inputs.misreads import warn_of_misread_levels
from tidyboot.support.arrays import Floats


def categories_of(column: pl.Series) -> pd.CategoricalDtype | None:
    """List the levels in use, ordered if the column declares an order."""
    if column.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return None
    is_ordered = column.dtype == pl.Enum
    sortable = column if is_ordered else column.cast(pl.String)
    levels = sortable.unique().sort().to_list()
    warn_of_misread_levels(column.name, levels)
    return pd.CategoricalDtype(levels, ordered=is_ordered)


def category_codes(column: pl.Series, dtype: pd.CategoricalDtype) -> Floats:
    """Give each value's position among the levels."""
    text = column.cast(pl.String)
    codes = dtype.categories.get_indexer(pd.Index(text.to_list()))
    if (codes < 0).any():
        unseen = text.filter(codes < 0).unique(maintain_order=True).to_list()
        raise unseen_levels(column.name, unseen, dtype.categories.tolist())
    return codes.astype(np.float64)
