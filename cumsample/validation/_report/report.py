"""What `validate` returns: as text, JSON, Matplotlib figures or a page."""

import json
import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from ..._utils import plugins
from ..._utils.files import PathLike, atomic_write
from ..._version import __version__
from ...errors import InputError
from .._results import Chart, Result, Verdict, heading
from .page import page, summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = "cumsample-validation"
FORMAT_VERSION = 1


@attrs.frozen(eq=False, repr=False)
class Report:
    """What `validate` found: a verdict on each set, and every statistic behind it.

    ``report[label, test]`` is one `Result`. Printing a report gives a table, and a notebook shows
    its verdicts.

    Parameters
    ----------
    source : dict
        The source's ``kind``, ``n_bits`` and ``hash``.
    seed : int
        The seed of the tests.
    verdicts : list of Verdict
        One for each set.
    results : list of Result
        One for each set and test.
    charts : list
        The data of the figures.
    notes : list of str
        Caveats on the source and the sets.

    Examples
    --------
    >>> from cumsample.validation import validate
    >>> from cumsample.testing import TabulatedSource
    >>> source = TabulatedSource([0.4, 0.1, 0.1, 0.4])
    >>> shots = {"00": 400, "01": 100, "10": 100, "11": 400}
    >>> report = validate(source, {"device": shots})
    >>> round(report["device", "order 2 slope"].estimate.value, 2)
    1.0
    """

    source: dict[str, Any]
    seed: int
    verdicts: list[Verdict]
    results: list[Result]
    charts: list[Chart]
    notes: list[str]

    @property
    def labels(self) -> list[str]:
        """The sets, in order."""
        return [verdict.label for verdict in self.verdicts]

    def __getitem__(self, key: tuple[str, str]) -> Result:
        for result in self.results:
            if key in ((result.label, result.test), (result.label, heading(result.test))):
                return result
        raise KeyError(f"{key!r}: give a label from {self.labels} and a test from {[*self.rows()]}")

    def rows(self) -> dict[str, list[Result | None]]:
        """Each test's result for each set, or None where the set lacks it."""
        labels = self.labels
        rows: dict[str, list[Result | None]] = {}
        for result in self.results:
            rows.setdefault(result.test, [None] * len(labels))[labels.index(result.label)] = result
        # A set that lacks some orders must not push them to the end.
        return dict(sorted(rows.items(), key=lambda row: not row[0].startswith("order ")))

    def __repr__(self) -> str:
        statuses = {verdict.label: verdict.status.value for verdict in self.verdicts}
        return f"Report({statuses})"

    def _repr_html_(self) -> str:
        return summary(self)

    def __str__(self) -> str:
        cells = [["", *self.labels], ["shots", *(f"{v.n_shots:,}" for v in self.verdicts)]]
        for test, row in self.rows().items():
            shown = (f"{r.estimate}  {r.status or ''}" if r else "" for r in row)
            cells.append([heading(test), *shown])
        tables = [_aligned(cells)] + [
            [chart.title, *_aligned([chart.table.header, *chart.table.rows])]
            for chart in self.charts
            if chart.table
        ]
        verdicts = [f"{v.label}: {v.status.upper()}. {v.text}" for v in self.verdicts]
        # In a terminal, what comes last is what stays in sight.
        parts = *tables, _wrapped([f"Note: {note}" for note in self.notes]), _wrapped(verdicts)
        return "\n\n".join("\n".join(lines) for lines in parts if lines)

    def to_json(self) -> str:
        """Every verdict, result and plotted point. A number that is not finite is null.

        The keys are ``format`` (``"cumsample-validation"``), ``version``, ``cumsample`` (the
        release), and the attributes of this class. Verdicts and results have the attributes of
        `Verdict` and `Result`. Each chart has ``panels``, whose ``series`` hold ``x``, ``y`` and
        ``error``. A scatter plot holds up to 1,200 subsets at random and the 200 largest cumulants.
        """
        head = {"format": FORMAT, "version": FORMAT_VERSION, "cumsample": __version__}
        return json.dumps(_plain(head | attrs.asdict(self)), allow_nan=False)

    def figures(self) -> dict[str, "Figure"]:
        """Each chart as a Matplotlib figure: "scatter", "coefficients", "ones", and any others."""
        plugins.require_extra("matplotlib", "validation")
        from .plotting import draw

        return {chart.name: draw(chart, self.labels) for chart in self.charts if chart.panels}

    def to_html(self) -> str:
        """One page that needs no other file."""
        plugins.require_extra("matplotlib", "validation")
        return page(self)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the report to a file.

        Parameters
        ----------
        path : str or Path
            Its ending picks the format: ``.html``, ``.json`` or ``.txt``.
        overwrite : bool
            Whether an existing file may be replaced.
        """
        content = {"html": self.to_html, "json": self.to_json, "txt": self.__str__}[kind_of(path)]()
        with atomic_write(path, overwrite=overwrite) as stream:
            stream.write(f"{content}\n".encode(errors="replace"))


def kind_of(path: PathLike) -> str:
    """The format that a report's name asks for."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".html", ".htm", ".json", ".txt"):
        raise InputError(f"{path}: a report's name ends in .html, .json or .txt.")
    return "html" if suffix == ".htm" else suffix[1:]


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    cells = [[*map(str, row)] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["   ".join(map(str.ljust, line, widths)).rstrip() for line in cells]


def _wrapped(paragraphs: list[str]) -> list[str]:
    return [textwrap.fill(text, 100, subsequent_indent="  ") for text in paragraphs]


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value.item() if isinstance(value, np.generic) else value
