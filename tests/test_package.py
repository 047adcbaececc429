"""The package's shape: light imports, one-way layers, documented names."""

import ast
import inspect
import re
import subprocess
import sys
import typing
from pathlib import Path

import pytest

import tidyboot as tb

PACKAGE = Path(tb.__file__).parent
LAYERS = [
    *("support", "inputs", "algebra", "formulas", "models", "statistics"),
    *("resampling", "fitting", "inference", "studies", "plots"),
]
# Earlier layers that these must not know.
STRANGERS = {"models": {"formulas"}, "inference": {*LAYERS[2:8]}}
CALLABLES = [name for name in tb.__all__ if not name.endswith(("Error", "Warning"))]


def test_the_main_job_loads_neither_plotnine_nor_statsmodels():
    code = (
        "import sys, tidyboot as tb;"
        "boots = tb.bootstrap(tb.load_crime());"
        "tb.summarize_terms(tb.fit_each(boots, 'violent ~ metro'));"
        "print(sorted({'plotnine', 'statsmodels', 'matplotlib'} & set(sys.modules)))"
    )
    result = subprocess.run(
        [sys.executable, "-W", "error", "-c", code], capture_output=True, text=True
    )
    assert (result.stdout, result.stderr) == ("[]\n", "")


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
