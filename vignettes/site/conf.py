"""Settings for Sphinx, which builds the manual as a site; see contributing.md.

The pages are plain Markdown, so that they read well in a clone. What only a site can
show is added to them here, as Sphinx reads them.
"""

import inspect
import re
from pathlib import Path

from sphinx.util.inspect import stringify_signature

import tidyboot

project = html_title = "tidyboot"
release = tidyboot.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
]
exclude_patterns = [".ipynb_checkpoints"]
myst_heading_anchors = 4
smartquotes_action = "D"  # Dashes only: curly quotes would spoil values like "case".

# Docstrings quote code in single backticks, and give the types in words.
default_role = "code"
# Autodoc would list each overload, so `signature_as_written` adds the annotations.
autodoc_typehints = "none"
maximum_signature_line_length = 88
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
copybutton_exclude = ".gp, .go"

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = False

DATA_NOTES = Path(__file__).parents[2] / "data" / "README.md"
SECTION_START = re.compile(r"^(?=## )", re.MULTILINE)
LISTED_NAME = re.compile(r"^- `(\w+)`", re.MULTILINE)


def with_navigation(section):
    """Put the pages that a section of the home page links to in the side bar."""
    links = re.findall(r"\[([^]]+)\]\(([\w/]+)\.md\)", section)
    pages = "".join(f"{title} <{page}>\n" for title, page in links)
    caption = section.splitlines()[0].removeprefix("## ")
    return f'{section}\n```{{toctree}}\n:hidden:\n:caption: "{caption}"\n{pages}```\n\n'


def with_docstrings(section):
    """Follow a list of names with their docstrings, and link each name to its own."""
    entries = ""
    for name in LISTED_NAME.findall(section):
        kind = "class" if isinstance(getattr(tidyboot, name), type) else "function"
        entries += f".. auto{kind}:: tidyboot.{name}\n"
    linked = LISTED_NAME.sub(r"- {py:obj}`~tidyboot.\1`", section)
    return f"{linked}\n```{{eval-rst}}\n{entries}```\n\n"


def extend_page(app, page, source):
    if extend := {"index": with_navigation, "reference/api": with_docstrings}.get(page):
        opening, *sections = SECTION_START.split(source[0])
        source[0] = opening + "".join(map(extend, sections))
    elif page == "reference/example_data":
        app.env.note_dependency(DATA_NOTES)
        source[0] = DATA_NOTES.read_text(encoding="utf-8")
    else:
        source[0] = source[0].replace(
            "](../../data/README.md", "](../reference/example_data.md"
        )


def signature_as_written(app, kind, name, documented, options, signature, returns):
    """Keep short names such as `Data`, which autodoc would expand into long unions."""
    if kind == "class" and issubclass(documented, Exception):
        return None
    written = inspect.signature(documented)
    arguments = stringify_signature(written, show_return_annotation=False)
    return arguments, None if kind == "class" else written.return_annotation


def setup(app):
    app.connect("autodoc-process-signature", signature_as_written)
    app.connect("source-read", extend_page)
