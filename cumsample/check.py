"""The measured agreement of a sampler's shots with its source."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import attrs

from ._utils.arguments import sentences


def _rounded(value: float) -> float:
    """Finite, for JSON's sake, and without the digits that vary by processor."""
    return float(f"{value:.6g}") if math.isfinite(value) else 1e300


@attrs.frozen
class Figure:
    """A quantity in a pilot's shots and in the source. `error` and `tolerance` are absolute.

    A gap is noise up to `sigmas` standard errors: more for the worst of many like quantities.
    """

    name: str
    found: float = attrs.field(converter=_rounded)
    expected: float = attrs.field(converter=_rounded)
    error: float = attrs.field(converter=_rounded)
    tolerance: float = attrs.field(converter=_rounded)
    sigmas: float = attrs.field(default=4.0, converter=_rounded)

    @property
    def gap(self) -> float:
        """How far the shots are from the source."""
        return abs(self.found - self.expected)

    @property
    def missed(self) -> bool:
        """Whether the gap is beyond both the tolerance and the noise."""
        return self.gap > max(self.tolerance + self.error, self.sigmas * self.error)

    @property
    def decided(self) -> bool:
        """Whether it is a miss, or else surely within twice the tolerance."""
        return self.missed or self.gap + 3 * self.error <= 2 * self.tolerance

    def __str__(self) -> str:
        # A true 0 comes with the source's rounding.
        expected = round(self.expected, 12) + 0.0
        return f"{self.name} {self.found:.4g} ± {self.error:.1g} against {expected:.4g}"


def _figures(figures: Iterable[Figure | Mapping[str, Any]]) -> tuple[Figure, ...]:
    return tuple(one if isinstance(one, Figure) else Figure(**one) for one in figures)


@attrs.frozen
class Check:
    """`figures` compare a pilot of `n_shots` with the source. `notes` say what they cannot show."""

    n_shots: int = 0
    figures: tuple[Figure, ...] = attrs.field(default=(), converter=_figures)
    notes: tuple[str, ...] = attrs.field(default=(), converter=sentences)

    @property
    def misses(self) -> tuple[Figure, ...]:
        """The figures that are off by more than their tolerance, beyond noise."""
        return tuple(figure for figure in self.figures if figure.missed)

    @property
    def passed(self) -> bool:
        """Whether something was measured, and nothing missed."""
        return bool(self.figures) and not self.misses

    @property
    def distance(self) -> float:
        """The size of all the misses together, by which the closest of several is found.

        Likely misses count too, or a short pilot would flatter a slow method.
        """
        return sum(
            math.log1p(one.gap / max(one.tolerance, 1e-9))
            for one in self.figures
            if one.missed or one.gap > one.tolerance + max(one.sigmas - 2, 1) * one.error
        )

    def __bool__(self) -> bool:
        return self.passed

    def line(self) -> str:
        """The verdict and the figures, on one line."""
        if not self.figures:
            return self._verdict()
        return f"{self._verdict()} " + "; ".join(map(str, self.figures)) + "."

    def __str__(self) -> str:
        marks = {(True, True): ": MISSED", (False, False): ": too noisy to tell"}
        rows = [f"  {one}{marks.get((one.missed, one.decided), '')}" for one in self.figures]
        return "\n".join([self._verdict(), *rows, *self.notes])

    def to_json(self) -> dict[str, Any]:
        """What a model and a record keep."""
        figures = [attrs.asdict(figure) for figure in self.figures]
        fields = {"n_shots": self.n_shots, "figures": figures, "notes": list(self.notes)}
        return {"passed": self.passed, **fields}

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> "Check":
        """Undo `to_json`."""
        return cls(**{name: fields[name] for name in attrs.fields_dict(cls) if name in fields})

    def _verdict(self) -> str:
        if not self.figures:
            return "The shots were not checked against the source."
        verb = "misses" if self.misses else "agrees with"
        is_sure = self.misses or all(one.decided for one in self.figures)
        limit = "" if is_sure else ", as far as it can tell"
        return f"A pilot of {self.n_shots:,} shots {verb} the source{limit}:"
