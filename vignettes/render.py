"""Render the vignettes to Markdown pages, and write the API reference.

`python vignettes/render.py` renders them all; `python vignettes/render.py crime bias`
renders those two; `python vignettes/render.py api` writes only the reference.
"""

import argparse
import sys
from pathlib import Path

FOLDER = Path(__file__).resolve().parent


def main() -> None:
    sys.dont_write_bytecode = True
    from tools.api import api_page
    from tools.pages import find_scripts, remove_orphan_figures, render

    scripts = {script.stem: script for script in find_scripts(FOLDER)}
    known = [*scripts, "api"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(known)}")
    names = [Path(name).stem for name in parser.parse_args().names] or known
    if unknown := [name for name in names if name not in known]:
        parser.error(f"no vignette {unknown[0]!r}; choose from {', '.join(known)}")

    for name in names:
        if name in scripts:
            print(f"Wrote {render(scripts[name]).name}", flush=True)
    remove_orphan_figures(FOLDER)
    (FOLDER / "api.md").write_text(api_page(), encoding="utf-8", newline="\n")
    print("Wrote api.md")


if __name__ == "__main__":
    main()
