"""The verdict on a sampler: how its shots compare with the source, and any other doubt."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import attrs

from ._utils.arguments import sentences
from ._utils.display import html_paragraphs, html_table, new_axes

__all__ = ["Check", "Figure"]


def _rounded(value: float) -> float:
    """Finite, for JSON's sake, and without the digits that vary by processor."""
    return float(f"{value:.6g}") if math.isfinite(value) else 1e300


@attrs.frozen
class Figure:
    """One statistic, as measured in a pilot's shots and as the source gives it.

    Parameters
    ----------
    name : str
        Words that can follow "the", such as "pair slope".
    found, expected : float
        Its value in the shots, and its true value.
    error : float
        The standard error of their difference.
    tolerance : float
        The largest difference that does not matter, in the statistic's own units.
    sigmas : float
        A difference of up to this many standard errors is taken for noise. Give more than 4 for
        the worst of many like statistics.
    """

    name: str
    found: float = attrs.field(converter=_rounded)
    expected: float = attrs.field(converter=_rounded)
    error: float = attrs.field(converter=_rounded)
    tolerance: float = attrs.field(converter=_rounded)
    sigmas: float = attrs.field(default=4.0, converter=_rounded)

    @property
    def gap(self) -> float:
        """The absolute difference between the shots and the source."""
        return abs(self.found - self.expected)

    @property
    def missed(self) -> bool:
        """Whether the difference exceeds both the tolerance and the noise."""
        return self.gap > max(self.tolerance + self.error, self.sigmas * self.error)

    @property
    def decided(self) -> bool:
        """Whether it exceeds its tolerance, or else is surely within twice the tolerance."""
        return self.missed or self.gap + 3 * self.error <= 2 * self.tolerance

    def __str__(self) -> str:
        return f"{self.name} {self._found_value} against {self._true_value}"

    @property
    def _found_value(self) -> str:
        return f"{self.found:.4g}" + f" ± {self.error:.1g}" * (self.error > 0)

    @property
    def _true_value(self) -> str:
        # A true 0 comes with the source's rounding.
        return f"{round(self.expected, 12) + 0.0:.4g}"

    @property
    def _remark(self) -> str:
        if self.missed:
            return "EXCEEDS ITS TOLERANCE"
        return "" if self.decided else "too noisy to tell"


def _figures(figures: Iterable[Figure | Mapping[str, Any]]) -> tuple[Figure, ...]:
    return tuple(one if isinstance(one, Figure) else Figure(**one) for one in figures)


@attrs.frozen
class Check:
    """The one verdict on a sampler's shots. `Sampler.check` returns it.

    It is true if it passed. Whenever the shots come with an `AccuracyWarning`, it is false.

    Parameters
    ----------
    n_shots : int
        The size of the pilot, a run with its own seed that is drawn only to be measured.
    figures : sequence of Figure
        The statistics in which the pilot was compared with the source.
    notes : sequence of str
        What the pilot cannot show. Notes do not change the verdict.
    caveats : sequence of str
        Every other reason for doubt, such as a truncation or a poor fit. One is enough to fail.
    is_exact : bool
        Whether the method is exact, so that it passes even if it was too slow for a pilot.

    Examples
    --------
    >>> from cumsample import Sampler
    >>> from cumsample.testing import TabulatedSource
    >>> check = Sampler(TabulatedSource.ising(8, 0.3), "cavity", 1, "numpy").check()
    >>> check.passed, check.misses[0].name
    (False, 'pair slope')
    """

    n_shots: int = 0
    figures: tuple[Figure, ...] = attrs.field(default=(), converter=_figures)
    notes: tuple[str, ...] = attrs.field(default=(), converter=sentences)
    caveats: tuple[str, ...] = attrs.field(default=(), converter=sentences)
    is_exact: bool = False

    @property
    def misses(self) -> tuple[Figure, ...]:
        """The statistics that exceed their tolerance, beyond noise."""
        return tuple(figure for figure in self.figures if figure.missed)

    @property
    def passed(self) -> bool:
        """Whether the shots were verified, and there is no reason to doubt them."""
        return (bool(self.figures) or self.is_exact) and not self.misses and not self.caveats

    @property
    def distance(self) -> float:
        """How far the statistics exceed their tolerances in all. `auto` ranks failures by it.

        Likely excesses count too, or a short pilot would flatter a slow method.
        """
        return sum(
            math.log1p(one.gap / max(one.tolerance, 1e-9))
            for one in self.figures
            if one.missed or one.gap > one.tolerance + max(one.sigmas - 2, 1) * one.error
        )

    def __bool__(self) -> bool:
        return self.passed

    def line(self) -> str:
        """The verdict and the statistics, on one line."""
        if not self.figures:
            return self._verdict()
        return f"{self._verdict()} " + "; ".join(map(str, self.figures)) + "."

    def __str__(self) -> str:
        rows = [f"  {one}: {one._remark}".removesuffix(": ") for one in self.figures]
        return "\n".join([self._verdict(), *rows, *self.caveats, *self.notes])

    def _repr_html_(self) -> str:
        heading = "Statistic", "Shots", "Source", "Tolerance", ""
        rows = [
            (
                f.name,
                f._found_value,
                f._true_value,
                f"{f.tolerance:.2g}",
                f._remark,
            )
            for f in self.figures
        ]
        table = html_table(rows, heading) if rows else ""
        doubts = html_paragraphs(self.caveats + self.notes)
        return html_paragraphs([self._verdict()]) + table + doubts

    def plot(self, ax: Any = None) -> Any:
        """Plot each statistic's difference from the source, in units of its tolerance.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made, which needs the `validation` extra.

        Returns
        -------
        matplotlib.axes.Axes
        """
        ax = new_axes(1, 9, 1.3 + 0.3 * len(self.figures)) if ax is None else ax
        ax.axvspan(-1, 1, color="0.9")
        for row, one in enumerate(self.figures):
            unit, colour = max(one.tolerance, 1e-9), "tab:red" if one.missed else "tab:blue"
            ax.errorbar(
                (one.found - one.expected) / unit, row, xerr=one.error / unit, fmt="o", c=colour
            )
        names = [one.name.replace("$", r"\$") for one in self.figures]
        ax.set_yticks(range(len(names)), names)
        ax.set_xscale("symlog", linthresh=1)
        ax.xaxis.set_major_formatter("{x:g}")
        reach = max(2, *map(abs, ax.get_xlim()))
        ax.set(xlim=(-reach, reach), xlabel="(shots − source) / tolerance")
        ax.set_title("The check passed" if self.passed else "The check did not pass")
        ax.invert_yaxis()
        return ax

    def to_json(self) -> dict[str, Any]:
        """The check as JSON values, as a model and a record keep it."""
        fields = {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in attrs.asdict(self).items()
        }
        return {"passed": self.passed, **fields}

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> "Check":
        """Rebuild a check.

        Parameters
        ----------
        fields : mapping
            What `to_json` returned, or the `check` of a `Record`.
        """
        return cls(**{name: fields[name] for name in attrs.fields_dict(cls) if name in fields})

    def _verdict(self) -> str:
        pilot = f"A pilot of {self.n_shots:,} shots"
        if not self.figures:
            if self.passed:
                return "The method is exact for these shots, so they needed no pilot."
            return "Nothing could be verified: the shots were not checked against the source."
        if self.misses:
            return f"{pilot} differs from the source:"
        if self.caveats:
            return f"The shots are in doubt, for a reason that {pilot.lower()} cannot settle:"
        limit = "" if all(one.decided for one in self.figures) else ", as far as it can tell"
        return f"{pilot} agrees with the source{limit}:"


def describe_misses(check: Check, most: int = 4) -> str:
    """The statistics that exceed their tolerance most, as clauses of one sentence."""
    misses = sorted(check.misses, key=lambda one: -one.gap / max(one.tolerance, 1e-9))
    clauses = [
        f"the {one.name} is {one._found_value} and should be {one._true_value} "
        f"within {one.tolerance:.2g}"
        for one in misses[:most]
    ]
    if len(misses) > most:
        clauses.append(f"and `check()` lists {len(misses) - most} more")
    return "; ".join(clauses)
