"""The vignettes run and say what their pages say; the renderer writes clean pages."""

import ast
import inspect
import io
import re
import sys
import warnings
from contextlib import redirect_stdout
from pathlib import Path

import jupytext
import matplotlib as mpl
import plotnine as p9
import polars as pl
import pytest
from PIL import Image
from plotnine.composition import Compose
from scipy import stats
from statsmodels.stats.multitest import multipletests

import tidyboot as tb

FOLDER = Path(__file__).parents[2] / "vignettes"
sys.path.insert(0, str(FOLDER))

from tools.pages import (  # noqa: E402
    find_scripts,
    is_hidden,
    remove_orphan_figures,
    render,
)

mpl.use("Agg")

each_script = pytest.mark.parametrize(
    "script", find_scripts(FOLDER), ids=lambda script: script.stem
)


# These are quick, so they run at full size and must print what their pages show.
FULL_SIZE = {"crime", "testing"}
# The others have these arguments capped, and their own loops shortened.
CAPS = {
    "bootstrap": {"B": 200},
    "bias_test": {"B": 50},
    "coverage_study": {"n_datasets": 4, "B": 399},
}
SHORT_LOOPS = {"N_DATASETS": 8}


def capped(function, caps):
    def call(*args, **kwargs):
        bound = inspect.signature(function).bind(*args, **kwargs)
        bound.apply_defaults()
        for name, cap in caps.items():
            bound.arguments[name] = min(bound.arguments[name], cap)
        return function(*bound.args, **bound.kwargs)

    return call


def cells(script, cell_type):
    every = jupytext.read(script).cells
    return [c for c in every if c.cell_type == cell_type and c.source.strip()]


def page_of(script):
    return script.with_suffix(".md").read_text(encoding="utf-8")


def figures_in(page):
    return re.findall(r"^!\[.*\]\((.+)\)$", page, re.MULTILINE)


def run_cell(source, names):
    """Run a cell as a notebook would, and return its last expression's value."""
    tree = ast.parse(source)
    ends_in_value = tree.body and isinstance(tree.body[-1], ast.Expr)
    last = tree.body.pop().value if ends_in_value else None
    exec(compile(tree, "<cell>", "exec"), names)
    return last and eval(compile(ast.Expression(last), "<cell>", "eval"), names)


def run(script):
    """Return the script's variables, what it printed and how many plots it drew."""
    names, printed, drawn = {"__name__": "__main__"}, io.StringIO(), 0
    with pl.Config(), warnings.catch_warnings(), redirect_stdout(printed):
        warnings.simplefilter("ignore", tb.TidybootWarning)
        for cell in cells(script, "code"):
            value = run_cell(cell.source, names)
            names.update(SHORT_LOOPS)
            if isinstance(value, p9.ggplot | Compose):
                value.draw()
                drawn += 1
    return names, printed.getvalue(), drawn


def check_crime(names, printed):
    boots = tb.bootstrap(tb.load_crime(), 1000, seed=1)
    formula = "violent ~ poverty + single + metro + white + highschool"
    assert str(tb.summarize_terms(tb.fit_each(boots, formula))) in printed
    assert "crime_terms.png" in printed
    with Image.open("crime_terms.png") as saved:
        assert saved.width > 500
    assert names["influence"].filter(term="white")["state"][0] == "HI"
    clear = names["final"].filter(pl.col("conf_low") * pl.col("conf_high") > 0)
    assert clear["term"].to_list() == ["poverty", "metro"]


def check_testing(names, printed):
    control, notes, quiz = names["control"], names["notes"], names["quiz"]
    exact = stats.permutation_test(
        (quiz, control),
        lambda a, b, axis: a.mean(axis) - b.mean(axis),
        n_resamples=float("inf"),
    )
    shuffled = tb.summarize_terms(names["null_fits"]).row(0, named=True)
    assert shuffled["estimate"] == pytest.approx(exact.statistic)
    assert shuffled["p_value"] == pytest.approx(exact.pvalue, abs=0.005)

    pearson = stats.chisquare(names["rolls"]["n"])
    die = tb.summarize_terms(names["die_fits"]).row(0, named=True)
    assert die["estimate"] == pytest.approx(pearson.statistic)
    assert die["p_value"] == pytest.approx(pearson.pvalue, abs=0.02)

    anova = stats.f_oneway(control, notes, quiz)
    joint = tb.joint_test(names["all_fits"], "group")
    assert joint["p_value"].item() == pytest.approx(anova.pvalue, abs=0.006)

    adjusted = names["adjusted"]
    holm = multipletests(adjusted["p_value"].to_numpy(), method="holm")[1]
    assert adjusted["p_adjusted"].to_list() == pytest.approx(holm)
    assert (adjusted["p_value"] < 0.05).sum() == 2


def check_gallery(names, printed):
    drawn = set(
        re.findall(r"tb\.(plot_\w+)\(", page_of(FOLDER / "reference/gallery.py"))
    )
    assert drawn == {name for name in tb.__all__ if name.startswith("plot_")}


def check_clusters(names, printed):
    households, communes = names["summary"].filter(term="urban[T.yes]")["boot_se"]
    assert communes > 1.7 * households
    assert "True SE: 0.661" in printed


def check_case_residual_wild(names, printed):
    fanned = names["study"].filter(L=5.0, errors="normal")
    width = dict(fanned.select("method", "median_width").rows())
    assert width["residual"] < 0.9 * min(width["case"], width["wild"])


def check_small_samples(names, printed):
    case = names["ten"].filter(method="case")
    width = dict(case.select("interval", "median_width").rows())
    assert width["expanded"] > 1.1 * width["percentile"]


def check_bias(names, printed):
    assert names["un_test"]["zstat"].item() < -2
    assert "-2.211" in printed
    assert names["food"]["ols_slope"][0] == pytest.approx(0.659, abs=5e-4)


def check_simulations(names, printed):
    # The last study is of a maximum, which no resample can exceed.
    assert names["study"].filter(interval="percentile")["coverage"].item() == 0


CHECKS = {
    "bias": check_bias,
    "case_residual_wild": check_case_residual_wild,
    "simulations": check_simulations,
    "clusters": check_clusters,
    "crime": check_crime,
    "gallery": check_gallery,
    "small_samples": check_small_samples,
    "testing": check_testing,
}


@each_script
@pytest.mark.slow
def test_it_runs(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if script.stem not in FULL_SIZE:
        for name, caps in CAPS.items():
            monkeypatch.setattr(tb, name, capped(getattr(tb, name), caps))
    monkeypatch.setattr(p9.ggplot, "show", lambda _: pytest.fail("opens a window"))
    names, printed, drawn = run(script)
    assert not re.search(r"\bnan\b", printed, re.IGNORECASE)
    CHECKS[script.stem](names, printed)
    if script.stem in FULL_SIZE:
        shown = re.findall(r"```text\n(.*?)```", page_of(script), re.DOTALL)
        assert printed == "".join(shown)
    assert drawn == len(figures_in(page_of(script)))


@each_script
def test_it_opens_as_a_notebook(script):
    notebook = jupytext.read(script)
    assert (
        notebook.metadata["jupytext"]["text_representation"]["format_name"] == "percent"
    )
    assert notebook.cells[0].source.startswith("# ")


@each_script
def test_its_page_is_current(script):
    page, advice = page_of(script), f"Run: python vignettes/render.py {script.stem}"
    code = re.findall(r"^```python\n(.*?)\n```$", page, re.MULTILINE | re.DOTALL)
    prose = [cell.source for cell in cells(script, "markdown")]
    run_code = [c for c in code if not any(f"```python\n{c}" in p for p in prose)]
    shown = [c.source.rstrip() for c in cells(script, "code") if not is_hidden(c)]
    assert run_code == shown, advice
    assert [text for text in prose if text not in page] == [], advice
    on_disk = script.parent.glob(f"figures/{script.stem}-*.png")
    assert {script.parent / name for name in figures_in(page)} == set(on_disk), advice
    assert not re.search(r"ipykernel|/tmp/|site-packages|\dit/s", page)


def test_the_reference_lists_every_public_name_once():
    page = (FOLDER / "reference/api.md").read_text(encoding="utf-8")
    listed = re.findall(r"^- `(\w+)`: \S", page, re.MULTILINE)
    assert sorted(listed) == sorted(tb.__all__)


def test_the_home_page_lists_every_page():
    home = (FOLDER / "index.md").read_text(encoding="utf-8")
    listed = {"index.md", *re.findall(r"\]\(([\w/]+\.md)\)", home)}
    assert listed == {p.relative_to(FOLDER).as_posix() for p in FOLDER.rglob("*.md")}


TINY = """\
# %% [markdown]
# # Tiny

# %%
import sys, time
import tidyboot as tb

crime = tb.load_crime()
boots = tb.bootstrap(crime, 4, method="residual", formula="violent ~ single", seed=1)
print("shown")
print("noise", file=sys.stderr)
open("stray.txt", "w").close()

# %%
def slow(resample):
    time.sleep(0.03)
    return resample["violent"].mean()

from tidyboot.support import workers
workers._SECONDS_BEFORE_SHOWING = 0.01
fits = tb.map_each(tb.bootstrap(crime, 12, seed=1), slow, n_jobs=1)

# %%
crime[:1, :3].style.tab_header("Title").tab_spanner("Rate", ["violent", "murder"])

# %% tags=["remove-input"]
import polars as pl

pl.Config(tbl_formatting="ASCII_MARKDOWN", tbl_hide_column_data_types=True)
pl.Config.set_tbl_hide_dataframe_shape()
print(pl.DataFrame({"a": ["x", "y"], "b": [1, None]}))

# %%
tb.plot_residuals(crime, "violent ~ single")
"""


@pytest.mark.slow
def test_the_renderer_writes_a_clean_page(tmp_path, capsys):
    (tmp_path / "tiny.py").write_text(TINY)
    (tmp_path / "figures").mkdir()
    for stale in ["tiny-2.png", "gone-1.png"]:
        (tmp_path / "figures" / stale).touch()

    page = render(tmp_path / "tiny.py").read_text(encoding="utf-8")
    remove_orphan_figures(tmp_path)

    # The kernel's stderr is passed on, so a progress bar would show here.
    assert capsys.readouterr().err == "tiny.py: noise\n"
    assert re.findall(r"```text\n(.*?)\n```", page, re.DOTALL) == ["shown"]
    assert "\n> **Warning:** The residual bootstrap assumes" in page
    assert "TidybootWarning" not in page
    assert "**Title**\n\n| state | Rate: violent | Rate: murder |\n" in page
    assert "| :-- | --: | --: |\n| AK | 761 | 9.0 |\n" in page
    assert "pl.Config" not in page
    assert "\n| :-- | --: |\n| x | 1 |\n| y | |\n" in re.sub(" +", " ", page)
    assert figures_in(page) == ["figures/tiny-1.png"]
    files = sorted(path.name for path in tmp_path.rglob("*.*"))
    assert files == ["tiny-1.png", "tiny.md", "tiny.py"]
