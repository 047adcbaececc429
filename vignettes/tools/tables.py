"""Write tables as Markdown, since GitHub strips an HTML table's styles."""

import re

from bs4 import BeautifulSoup, Tag

from tools.markup import escaped


def aligned_table(printed: str) -> str | None:
    """Align the numbers of a table that polars printed as Markdown, if it is one."""
    if not re.fullmatch(r"\|.*\n[|-]+\n(\|.*\n)+", printed):
        return None
    names, _, *rows = printed.splitlines()
    rows = [row.replace(" null ", "      ") for row in rows]
    columns = zip(*(row.split("|")[1:-1] for row in rows), strict=True)
    rule = [":--" if re.search("[a-zA-Z]", "".join(c)) else "--:" for c in columns]
    return "\n".join([names, f"| {' | '.join(rule)} |", *rows])


def markdown_table(html: str) -> str:
    """Convert a Great Tables table, with its title, spanners and notes."""
    soup = BeautifulSoup(html, "html.parser")
    names = _column_names(soup.select("tr.gt_col_headings"))
    rows = [row.find_all(["th", "td"]) for row in soup.select("tbody tr")]
    rule = [_alignment(cell) for cell in max(rows, key=len)]
    body = [[_text(cell) for cell in row] for row in rows]
    lines = [f"| {' | '.join(row)} |" for row in [names, rule, *body]]
    titles = [f"**{_text(title)}**" for title in soup.select(".gt_title")]
    titles += [_text(subtitle) for subtitle in soup.select(".gt_subtitle")]
    notes = [_text(note) for note in soup.select(".gt_sourcenote, .gt_footnote")]
    return "\n\n".join([*titles, "\n".join(lines), *notes])


def _column_names(rows: list[Tag]) -> list[str]:
    """Join each column's label to the spanners above it."""
    grid: dict[tuple[int, int], str] = {}
    for top, row in enumerate(rows):
        left = 0
        for cell in row.find_all("th"):
            while (top, left) in grid:
                left += 1
            for down in range(int(cell.get("rowspan", 1))):
                for across in range(int(cell.get("colspan", 1))):
                    grid[top + down, left + across] = "" if down else _text(cell)
    return [
        ": ".join(filter(None, (grid[top, left] for top in range(len(rows)))))
        for left in range(len(grid) // len(rows))
    ]


def _alignment(cell: Tag) -> str:
    classes = cell.get_attribute_list("class")
    return (
        "--:" if "gt_right" in classes else ":-:" if "gt_center" in classes else ":--"
    )


def _text(cell: Tag) -> str:
    return escaped(" ".join(cell.get_text().split())).replace("|", "\\|")
