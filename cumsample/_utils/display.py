"""Tables and axes for the objects that show themselves in a notebook."""

import html
from collections.abc import Iterable, Sequence
from typing import Any

from .plugins import require_extra


def html_table(rows: Iterable[Sequence[object]], heading: Sequence[str] = ()) -> str:
    """A table whose cells hold their values as plain text."""

    def row(cells: Sequence[object], tag: str) -> str:
        start = f'<{tag} style="text-align: left">'
        return f"<tr>{''.join(f'{start}{html.escape(str(cell))}</{tag}>' for cell in cells)}</tr>"

    lines = [row(heading, "th")] * bool(heading) + [row(cells, "td") for cells in rows]
    return f"<table>{''.join(lines)}</table>"


def html_paragraphs(sentences: Iterable[str]) -> str:
    """One paragraph of plain text for each sentence."""
    return "".join(f"<p>{html.escape(sentence)}</p>" for sentence in sentences)


def new_axes(n_panels: int, width: float, height: float) -> Any:
    """The axes of a new Matplotlib figure of so many inches, side by side."""
    pyplot = require_extra("matplotlib.pyplot", "validation")
    return pyplot.subplots(1, n_panels, figsize=(width, height), layout="constrained")[1]
