"""The manual's examples run and print what it shows, and its links lead somewhere."""

import io
import re
import textwrap
import warnings
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import matplotlib as mpl
import polars as pl
import pytest

import tidyboot as tb

mpl.use("Agg")

ROOT = Path(__file__).parents[2]
PAGES = sorted(
    [
        *ROOT.glob("*.md"),
        *(
            page
            for folder in ["data", "tests", "tidyboot", "vignettes"]
            for page in (ROOT / folder).rglob("*.md")
            if not page.parent.name.startswith(".")
        ),
    ]
)
HAND_WRITTEN = [ROOT / "README.md"] + [
    page
    for page in sorted(ROOT.glob("vignettes/**/*.md"))
    if page.name != "api.md" and not page.with_suffix(".py").exists()
]
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"""\]\(([^)\s]+)|(?:src|href)="([^"]+)"|^\[.+\]: +(\S+)""", re.M)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@dataclass
class Example:
    line: int
    code: str
    shown: str | None


def examples(text):
    """Yield each python block, with the text block that directly follows it."""
    for block in FENCE.finditer(text):
        if block[2] != "python":
            continue
        after = FENCE.search(text, block.end())
        is_output = (
            after and after[2] == "text" and text[block.end() : after.start()].isspace()
        )
        yield Example(
            line=text.count("\n", 0, block.start()) + 1,
            code=textwrap.dedent(block[3]),
            shown=textwrap.dedent(after[3]) if is_output else None,
        )


def lines(text):
    return [line.rstrip() for line in text.rstrip().splitlines()]


def run_examples(page):
    names = {"__name__": "__main__"}
    with pl.Config(), warnings.catch_warnings():
        warnings.simplefilter("ignore", tb.TidybootWarning)
        for example in examples(page.read_text(encoding="utf-8")):
            # The padding makes a traceback point at the page's own line.
            code = compile("\n" * example.line + example.code, str(page), "exec")
            with redirect_stdout(io.StringIO()) as output:
                exec(code, names)
            if example.shown is not None:
                printed = output.getvalue()
                where = f"{page.name}:{example.line} printed\n{printed}"
                assert lines(printed) == lines(example.shown), where


def prose_of(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """Return the anchors that GitHub gives the page's headings."""
    found = set()
    for heading in re.findall(r"^#+ (.+)", prose_of(page), re.MULTILINE):
        anchor = base = re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
        repeats = 0
        while anchor in found:
            repeats += 1
            anchor = f"{base}-{repeats}"
        found.add(anchor)
    return found


def broken_links(page):
    broken = []
    for match in LINK.finditer(re.sub(r"`[^`]*`", "code", prose_of(page))):
        link = match[match.lastindex]
        if re.match(r"[a-z]+:", link):
            continue
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (
            anchor and target.suffix == ".md" and anchor not in anchors(target)
        ):
            broken.append(link)
    return broken


@pytest.mark.slow
@pytest.mark.parametrize("page", HAND_WRITTEN, ids=name_of)
def test_examples_print_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_and_images_resolve(page):
    assert broken_links(page) == []


def test_a_wrong_output_and_a_broken_link_are_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A `tb.title`\n[a](#a-tbtitle) [b](page.md#other) ![c](gone.png)\n\n"
        "```python\nx = 1\n```\n\nNot output:\n\n```text\n9\n```\n\n"
        "```python\nprint(x)\n```\n\n```text\n2\n```\n"
    )
    assert broken_links(page) == ["page.md#other", "gone.png"]
    with pytest.raises(AssertionError, match=r"page\.md:14 printed"):
        run_examples(page)


def test_the_readmes_first_command_runs_the_readmes_example():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    script = (ROOT / "vignettes" / "readme_example.py").read_text(encoding="utf-8")
    assert script.endswith(next(examples(readme)).code)
    assert "pip install . && .venv/bin/python vignettes/readme_example.py" in readme


def test_the_citation_is_of_this_version():
    assert f"\nversion: {tb.__version__}\n" in (ROOT / "CITATION.cff").read_text()
