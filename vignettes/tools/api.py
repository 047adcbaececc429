"""Write the API reference from signatures and numpydoc docstrings."""

import inspect
import re
import textwrap
from typing import Any

import tidyboot as tb
from tools.markup import escaped, fenced

GROUPS = {
    "Resample": "bootstrap jackknife permute r_seed",
    "Fit": "fit_each map_each predict_each",
    "Summarize": "derive_terms summarize_terms",
    "Resampling methods": (
        "Case Residual Wild Jackboot Smoothed Bayesian Block Parametric"
    ),
    "Models": "Huber Quantile LTS GLM",
    "Diagnostics and studies": (
        "tidy_fit breusch_pagan compare_methods row_influence bias_test "
        "tilting_interval wild_test coverage_study"
    ),
    "Plots": (
        "plot_terms plot_distribution plot_residuals plot_predictions plot_coverage"
    ),
    "Data": "load_crime load_un load_vietnam load_cps",
    "Errors and warnings": (
        "TidybootError InputError InputTypeError FitError TooLargeError TidybootWarning"
    ),
}
_OPENING = """\
<!-- Made by render.py from the docstrings; edit those. -->

# API reference

Every public name, as in `import tidyboot as tb`. A *frame* is a polars DataFrame or
LazyFrame, a pandas DataFrame, a PyArrow table, a DuckDB relation, anything else with
the Arrow stream interface, a 2-D array or a dict of columns."""
_WIDTH = 88


def api_page() -> str:
    groups = {title: names.split() for title, names in GROUPS.items()}
    listed = {name for names in groups.values() for name in names}
    if odd := sorted(listed ^ set(tb.__all__)):
        raise ValueError(f"GROUPS and tidyboot.__all__ disagree about {odd}.")
    contents = ["| Group | Names |", "| :-- | :-- |"]
    entries = []
    for title, names in groups.items():
        links = ", ".join(f"[`{name}`](#{name.lower()})" for name in names)
        contents.append(f"| {title} | {links} |")
        entries += [f"## {title}", *map(_entry, names)]
    return "\n\n".join([_OPENING, "\n".join(contents), *entries]) + "\n"


def _entry(name: str) -> str:
    thing = getattr(tb, name)
    summary, *sections = re.split(r"\n\n(.+)\n-{3,}\n", inspect.getdoc(thing) or "")
    parts = [f"### {name}", fenced("python", _signature(name, thing))]
    parts.append(escaped(summary))
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        write = _SECTIONS.get(title, escaped)
        parts += [f"**{title}**", write(body)]
    return "\n\n".join(parts)


def _signature(name: str, thing: Any) -> str:
    """Leave out the annotations: the docstring gives the types in words."""
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return f"class {name}({', '.join(b.__name__ for b in thing.__bases__)})"
    bare = inspect.Signature(
        [
            parameter.replace(annotation=parameter.empty)
            for parameter in inspect.signature(thing).parameters.values()
        ]
    )
    arguments = str(bare)[1:-1].replace("'", '"')
    if len(line := f"tb.{name}({arguments})") <= _WIDTH:
        return line
    wrapped = textwrap.indent(textwrap.fill(arguments, _WIDTH - 4), "    ")
    return f"tb.{name}(\n{wrapped},\n)"


def _items(body: str) -> list[tuple[str, str]]:
    """Pair each unindented line with the indented text under it."""
    items = [item.partition("\n") for item in re.split(r"\n(?=\S)", body.strip())]
    return [(head, escaped(" ".join(text.split()))) for head, _, text in items]


def _parameters(body: str) -> str:
    lines = []
    for head, text in _items(body):
        names, _, kind = head.partition(" : ")
        quoted = ", ".join(f"`{name}`" for name in names.split(", "))
        lines.append(f"- {quoted}{f' ({escaped(kind)})' if kind else ''}: {text}")
    return "\n".join(lines)


def _returns(body: str) -> str:
    return "\n".join(f"- {escaped(kind)}: {text}" for kind, text in _items(body))


def _examples(body: str) -> str:
    return fenced("pycon", body)


_SECTIONS = {
    "Parameters": _parameters,
    "Returns": _returns,
    "Raises": _returns,
    "Examples": _examples,
}
