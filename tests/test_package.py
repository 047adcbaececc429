"""The package's shape: light imports, one-way layers, documented names."""

import ast
import inspect
import re
import subprocess
import sys
import typing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from polars.testing import assert_frame_equal

import tidyboot as tb
from tidyboot.inputs.frames import as_frame

PACKAGE = Path(tb.__file__).parent
LAYERS = [
    *("support", "inputs", "algebra", "formulas", "models", "statistics"),
    *("resampling", "fitting", "inference", "studies", "plots", "reports"),
]
# Earlier layers that these must not know.
STRANGERS = {"models": {"formulas"}, "inference": {*LAYERS[2:8]}}
CALLABLES = [name for name in tb.__all__ if not name.endswith(("Error", "Warning"))]


IMPORTS_SCRIPT = """
import sys
from concurrent.futures import ThreadPoolExecutor

import tidyboot as tb

def require_absent(*libraries):
    assert not (loaded := {*libraries} & {*sys.modules}), loaded

assert {*tb.__all__, "__version__"} <= {*dir(tb)}
require_absent("numpy", "polars", "scipy")

import numpy as np
import polars as pl
import scipy.sparse, scipy.special
import threadpoolctl

# An older SciPy loads its own linear algebra with these two.
unneeded = {"scipy.linalg", "scipy.optimize", "scipy.stats"} - {*sys.modules}
x = np.random.default_rng(1).normal(size=120)
columns = {"x": x.tolist(), "g": ["a", "b"] * 60, "id": np.arange(120) // 2}
mean = pl.col("x").mean()
for boots, statistic, by in [
    (tb.bootstrap(x, 1000, seed=1), np.mean, None),
    (tb.bootstrap(tb.load_crime(), 2000, seed=1), pl.col("metro").mean(), None),
    (tb.bootstrap(columns, 1000, strata="g", seed=1), mean, "g"),
    (tb.bootstrap(pl.DataFrame(columns), cluster="id", seed=1), mean, None),
    (tb.bootstrap(columns, 200, seed=1), lambda d: d["x"].mean(), "g"),
    (tb.permute(columns, columns="x", seed=1), mean.sub(pl.col("x").first()), "g"),
]:
    str(boots), str(tb.summarize_terms(tb.map_each(boots, statistic, by=by)))
require_absent("pandas", "pyarrow", "formulaic", "tqdm")
require_absent(*unneeded)

def main_job(seed):
    boots = tb.bootstrap(tb.load_crime(), seed=seed)
    return tb.summarize_terms(tb.fit_each(boots, "violent ~ metro"))

with ThreadPoolExecutor(3) as pool:
    list(pool.map(main_job, range(3)))

# The BLAS of scipy.linalg was found before that module was imported.
from tidyboot.support.public import _libraries

blas = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
assert "scipy.linalg" in sys.modules
assert {lib.filepath for lib in blas} == {lib.filepath for lib, _ in _libraries()}

from tidyboot import *

require_absent("statsmodels", "plotnine", "matplotlib")
"""


def test_a_script_loads_only_the_libraries_that_it_needs():
    command = [sys.executable, "-W", "error", "-c", IMPORTS_SCRIPT]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")


def test_type_checkers_see_the_names_that_python_loads():
    tree = ast.parse((PACKAGE / "__init__.py").read_text(encoding="utf-8"))
    imports = next(node for node in tree.body if isinstance(node, ast.If)).body
    seen = {alias.asname: node.module for node in imports for alias in node.names}
    assert seen == {name: f"tidyboot.{tb._HOMES[name]}" for name in tb.__all__}


def test_no_submodule_can_replace_a_public_name():
    assert not {path.stem for path in PACKAGE.iterdir()} & {*tb.__all__}


@pytest.mark.parametrize(
    "values",
    [
        *([1, 2], [1, None], [1, 2.5], (0.5, np.nan), range(2), [2**63, 1]),
        *([True, False], [True, None], [True, 2], [None, None], [np.float64(1), 2]),
        *(["a", None], ["a", np.nan], ["a", 1], [np.str_("a"), "b"]),
        *(np.array(["a", "b"]), np.array(["a", None]), np.array([1, None])),
    ],
    ids=repr,
)
def test_a_column_read_without_pandas_is_as_pandas_reads_it(values):
    expected = as_frame(pd.DataFrame({"x": pd.Series(values)}))
    assert_frame_equal(as_frame({"x": values}), expected)


def layer(module):
    parts = [*module.split("."), ""]
    return LAYERS.index(parts[1]) if parts[1] in LAYERS else -1


def test_imports_run_one_way():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = layer(".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            modules = (
                [alias.name for alias in node.names]
                if isinstance(node, ast.Import)
                else []
            )
            modules += [node.module] if isinstance(node, ast.ImportFrom) else []
            for module in modules:
                if module.startswith("plotnine"):
                    assert own == LAYERS.index("plots"), path
                if module.startswith("tidyboot."):
                    assert layer(module) <= own, (path, module)
                    strangers = STRANGERS.get(LAYERS[own], ())
                    assert module.split(".")[1] not in strangers, (path, module)


@pytest.mark.parametrize("name", CALLABLES)
def test_each_public_name_has_an_example(name):
    assert ">>> " in getattr(tb, name).__doc__


@pytest.mark.parametrize("name", CALLABLES)
def test_help_shows_a_short_signature(name):
    text = str(inspect.signature(getattr(tb, name)))
    # Users themselves write pl.DataFrame, np.random.Generator and os.PathLike.
    assert set(re.findall(r"\b([a-z_]+)\.[A-Za-z_][\w.]*", text)) <= {
        "pl",
        "pd",
        "np",
        "os",
    }
    assert len(text) <= 650


# A plot's return type is left unresolved, so that importing tidyboot skips plotnine.
@pytest.mark.parametrize("name", [n for n in CALLABLES if not n.startswith("plot_")])
def test_the_short_names_resolve_to_types(name):
    documented = getattr(tb, name)
    hints = typing.get_type_hints(documented)
    assert set(inspect.signature(documented).parameters) <= set(hints)
