"""Run a notebook in a fresh kernel, in a directory that is then thrown away."""

import os
from pathlib import Path
from tempfile import TemporaryDirectory

from nbconvert.preprocessors import ExecutePreprocessor
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell
from traitlets.config import Config

WARNING = "text/x-tidyboot-warning"

# Runs before the first cell, and is not shown.
_SETUP = f"""
def _set_up():
    import warnings
    import plotnine, tidyboot
    from IPython.display import display

    plotnine.options.figure_format = "png"
    plotnine.options.dpi = 120
    show_other = warnings.showwarning

    def show(message, category, *where):
        if issubclass(category, tidyboot.TidybootWarning):
            display({{{WARNING!r}: str(message)}}, raw=True)
        else:
            show_other(message, category, *where)

    warnings.showwarning = show

_set_up()
"""


def execute(notebook: NotebookNode) -> None:
    """Fill in the outputs of the notebook's cells."""
    notebook.cells.insert(0, new_code_cell(_SETUP))
    with TemporaryDirectory() as scratch:
        if os.name == "posix":
            channel = {"transport": "ipc", "ip": str(Path(scratch, "kernel"))}
        else:
            channel = {"transport": "tcp", "ip": "127.0.0.1"}
        executor = ExecutePreprocessor(
            config=Config({"KernelManager": channel}),
            kernel_name="python3",
            timeout=None,
            coalesce_streams=True,
        )
        executor.preprocess(notebook, {"metadata": {"path": scratch}})
    del notebook.cells[0]
