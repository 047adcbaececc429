"""Run the manual's scripts, and write each one's Markdown page and figures.

`python vignettes/render.py` renders them all, and `python vignettes/render.py crime`
renders just that one.
"""

import argparse
import sys
from pathlib import Path

FOLDER = Path(__file__).resolve().parent


def main() -> None:
    sys.dont_write_bytecode = True
    from tools.pages import find_scripts, remove_orphan_figures, render

    scripts = {script.stem: script for script in find_scripts(FOLDER)}
    known = ", ".join(scripts)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {known}")
    names = [Path(name).stem for name in parser.parse_args().names] or list(scripts)
    if unknown := [name for name in names if name not in scripts]:
        parser.error(f"no vignette {unknown[0]!r}; choose from {known}")

    for name in names:
        print(f"Wrote {render(scripts[name]).name}", flush=True)
    remove_orphan_figures(FOLDER)


if __name__ == "__main__":
    main()
