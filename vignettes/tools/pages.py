"""Write a vignette's page: its prose, its code and what the code gave.

A plot becomes figures/NAME-1.png, NAME-2.png and so on. A cell that opens with
`# %% figure="terms"` gives its plot the lasting name NAME-terms.png instead, and
`alt="..."` describes it. A cell that only lays out a table or a figure takes
`tags=["remove-input"]`, and the page shows its output without its code.
"""

import base64
import io
import re
import sys
from itertools import count
from pathlib import Path

import jupytext
from nbformat import NotebookNode
from PIL import Image

from tools.kernel import WARNING, execute
from tools.markup import escaped, fenced
from tools.tables import aligned_table, markdown_table


def find_scripts(folder: Path) -> list[Path]:
    """List the scripts that pages are made from."""
    parts = ("labs", "guides", "reference", "studies")
    return sorted(path for part in parts for path in (folder / part).glob("*.py"))


def is_hidden(cell: NotebookNode) -> bool:
    return "remove-input" in cell.metadata.get("tags", [])


def render(script: Path) -> Path:
    """Run the script as a notebook, and write its page and figures beside it."""
    notebook = jupytext.read(script, fmt="py:percent")
    execute(notebook)
    page = _Page(script)
    for cell in notebook.cells:
        page.add(cell)
    return page.write()


def remove_orphan_figures(folder: Path) -> None:
    """Delete the numbered figures of scripts that no longer exist."""
    for figure in folder.rglob("figures/*.png"):
        name, _, number = figure.stem.rpartition("-")
        if number.isdigit() and not (figure.parents[1] / f"{name}.py").exists():
            figure.unlink()


class _Page:
    def __init__(self, script: Path) -> None:
        self.script = script
        self.parts = [f"<!-- Made by render.py from {script.name}; edit that. -->"]
        self.figures: dict[str, bytes] = {}
        self.numbers = count(1)
        self.heading = script.stem

    def add(self, cell: NotebookNode) -> None:
        if cell.cell_type == "markdown":
            self.parts.append(cell.source)
            headings = re.findall(r"^#+ (.+)", cell.source, re.MULTILINE)
            self.heading = headings[-1] if headings else self.heading
        elif cell.cell_type == "code" and cell.source.strip():
            if not is_hidden(cell):
                self.parts.append(fenced("python", cell.source))
            self.parts += [self._shown(out, cell.metadata) for out in cell.outputs]

    def write(self) -> Path:
        folder = self.script.parent
        for stale in folder.glob(f"figures/{self.script.stem}-*.png"):
            stale.unlink()
        for name, png in self.figures.items():
            (folder / name).parent.mkdir(exist_ok=True)
            _save_small(png, folder / name)
        path = self.script.with_suffix(".md")
        text = "\n\n".join(filter(None, self.parts)) + "\n"
        path.write_text(text, encoding="utf-8", newline="\n")
        return path

    def _shown(self, output: NotebookNode, options: NotebookNode) -> str:
        if output.output_type == "stream":
            if output.name == "stdout":
                return aligned_table(output.text) or fenced("text", output.text)
            # The writer should see this, and the reader should not.
            print(f"{self.script.name}: {output.text.rstrip()}", file=sys.stderr)
            return ""
        data = output.data
        if WARNING in data:
            return "> **Warning:** " + escaped(data[WARNING]).replace("\n", "\n> ")
        if "image/png" in data:
            label = options.get("figure") or next(self.numbers)
            name = f"figures/{self.script.stem}-{label}.png"
            self.figures[name] = base64.b64decode(data["image/png"])
            return f"![{options.get('alt', self.heading)}]({name})"
        if "gt_table" in data.get("text/html", ""):
            return markdown_table(data["text/html"])
        return data.get("text/markdown") or fenced("text", data["text/plain"])


def _save_small(png: bytes, path: Path) -> None:
    """Save with a palette, which takes about a third of the space."""
    with Image.open(io.BytesIO(png)) as image:
        small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)
