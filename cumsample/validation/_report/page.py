"""A report as one HTML page: no script, and nothing to fetch."""

import io
import warnings
from collections.abc import Sequence
from html import escape
from importlib import resources
from string import Template
from typing import Any, Protocol

from ..._version import __version__
from .._results import Chart, Result, Status, Table, Verdict, colour, heading

_NOTEBOOK_STYLE = "".join(
    f".cumsample-report {rule}"
    for rule in (
        "ul { padding: 0; list-style: none; }",
        "li { display: flex; gap: .7em; margin: .4em 0; }",
        "li p { margin: 0; }",
        "small { display: block; opacity: .7; }",
        ":is(td, th) { text-align: left; vertical-align: top; }",
        ".dot { display: none; }",
        ".badge { padding: .1em .55em; border-radius: 1em; white-space: nowrap; }",
        ".badge { color: #49515a; background: #eceef1; }",
        ".badge.pass { color: #14622f; background: #e2f5e8; }",
        ".badge.close { color: #7a4d00; background: #fdf1d3; }",
        ".badge.fail { color: #a11a1a; background: #fde5e3; }",
    )
)


class Contents(Protocol):
    """What the page shows of a report."""

    @property
    def source(self) -> dict[str, Any]: ...
    @property
    def seed(self) -> int: ...
    @property
    def verdicts(self) -> list[Verdict]: ...
    @property
    def charts(self) -> list[Chart]: ...
    @property
    def notes(self) -> list[str]: ...
    def rows(self) -> dict[str, list[Result | None]]: ...


def page(report: Contents) -> str:
    """The verdicts, then the charts, then every statistic. All text goes through `escape`."""
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    source, labels = report.source, [verdict.label for verdict in report.verdicts]
    about = (
        f"{source['kind']}, {source['n_bits']:,} bits, hash {source['hash'][:12]} · "
        f"seed {report.seed} · cumsample {__version__}"
    )
    rows = report.rows()
    judged = {test: row for test, row in rows.items() if any(r and r.status for r in row)}
    others = {test: row for test, row in rows.items() if test not in judged}
    return Template(template).substitute(
        headline=escape(_headline(report.verdicts)),
        about=escape(about),
        verdicts="\n".join(_verdict(v, index) for index, v in enumerate(report.verdicts)),
        notes="\n".join(f'<p class="note">{escape(note)}</p>' for note in report.notes),
        charts="\n".join(_chart(chart, labels) for chart in report.charts),
        tests=_table(judged, labels),
        others=_table(others, labels),
    )


def summary(report: Contents) -> str:
    """The verdicts and the tests, for a notebook. Its styles reach nothing outside it."""
    labels = [verdict.label for verdict in report.verdicts]
    judged = {test: row for test, row in report.rows().items() if any(r and r.status for r in row)}
    verdicts = "".join(_verdict(one, index) for index, one in enumerate(report.verdicts))
    notes = "".join(f"<p>{escape(note)}</p>" for note in report.notes)
    # Jupyter would typeset the text between two dollar signs.
    return (
        f'<div class="cumsample-report tex2jax_ignore mathjax_ignore"><style>{_NOTEBOOK_STYLE}'
        f"</style><strong>{escape(_headline(report.verdicts))}</strong><ul>{verdicts}</ul>{notes}"
        f"<details><summary>All {len(judged)} tests</summary>{_table(judged, labels)}</details>"
        "</div>"
    )


def _headline(verdicts: list[Verdict]) -> str:
    if len(verdicts) == 1:
        return {
            Status.PASS: "The shots agree with the source",
            Status.CLOSE: "The shots are close to the source",
            Status.FAIL: "The shots differ from the source",
            Status.TOO_FEW: "There are too few shots to tell",
            Status.UNDECIDED: "These shots cannot be judged against the source",
        }[verdicts[0].status]
    words = {
        Status.PASS: ("agrees with the source", "agree with the source"),
        Status.CLOSE: ("is close", "are close"),
        Status.FAIL: ("differs", "differ"),
        Status.TOO_FEW: ("has too few shots", "have too few shots"),
        Status.UNDECIDED: ("is undecided", "are undecided"),
    }
    counts = {status: sum(v.status is status for v in verdicts) for status in words}
    parts = [f"{n} {words[status][n > 1]}" for status, n in counts.items() if n]
    return f"Of {len(verdicts)} sets of shots, {', '.join(parts)}"


def _badge(status: Status) -> str:
    return f'<span class="badge {status.name.lower()}">{status}</span>'


def _name(label: str, index: int) -> str:
    dot = f'<span class="dot" style="background:{colour(index)}"></span>'
    return f'{dot}<bdi class="label">{escape(label)}</bdi>'


def _verdict(verdict: Verdict, index: int) -> str:
    return (
        f'<li class="{verdict.status.name.lower()}"><div>{_badge(verdict.status)}</div>'
        f'<div><strong>{_name(verdict.label, index)}</strong> <span class="quiet">'
        f"{verdict.n_shots:,} shots</span><p>{escape(verdict.text)}</p></div></li>"
    )


def _figure(chart: Chart, labels: list[str]) -> str:
    # A notebook shows the rest of a report without Matplotlib.
    import matplotlib as mpl

    from .plotting import STYLE, draw

    buffer = io.StringIO()
    with mpl.rc_context(STYLE), warnings.catch_warnings():
        # The browser sets the text, with its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        nothing = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        draw(chart, labels).savefig(buffer, format="svg", dpi=150, metadata=nothing)
    svg = buffer.getvalue().partition("<svg ")[2]
    return f'<div class="wide"><svg role="img" aria-label="{escape(chart.title)}" {svg}</div>'


def _chart(chart: Chart, labels: list[str]) -> str:
    return (
        f'<section id="{escape(chart.name)}"><h2>{escape(chart.title)}</h2>'
        f"<p>{escape(chart.caption)}</p>{_figure(chart, labels) if chart.panels else ''}"
        f"{_plain_table(chart.table) if chart.table else ''}</section>"
    )


def _plain_table(table: Table) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"

    head, body = row(table.header, "th"), "".join(row(cells, "td") for cells in table.rows)
    return f'<div class="wide"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'


def _cell(result: Result | None) -> str:
    if result is None:
        return '<td class="quiet">–</td>'
    badge = f" {_badge(result.status)}" if result.status else ""
    ideal = "" if result.ideal is None else f"Exact shots: {result.ideal:.4g}. "
    return (
        f'<td><span class="value">{escape(str(result.estimate))}</span>{badge}'
        f"<small>{escape(ideal + result.note)}</small></td>"
    )


def _table(rows: dict[str, list[Result | None]], labels: list[str]) -> str:
    head = "".join(f'<th scope="col">{_name(label, at)}</th>' for at, label in enumerate(labels))
    body = "\n".join(
        f'<tr><th scope="row">{escape(heading(test))}</th>{"".join(map(_cell, row))}</tr>'
        for test, row in rows.items()
    )
    return f"<table><thead><tr><td></td>{head}</tr></thead><tbody>\n{body}\n</tbody></table>"
