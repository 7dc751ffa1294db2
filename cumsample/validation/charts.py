"""A report's figures as plain data, which JSON and Matplotlib both show."""

from typing import Literal

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._utils.arrays import Floats


def _floats(values: ArrayLike) -> Floats:
    return np.asarray(values, np.float64)


@attrs.frozen(eq=False)
class Series:
    """Points of the set `label`, or of the truth. `legend` is added to the label in a legend."""

    label: str
    style: Literal["cloud", "line", "markers", "expected", "truth"]
    x: Floats = attrs.field(converter=_floats)
    y: Floats = attrs.field(converter=_floats)
    error: Floats | None = attrs.field(default=None, converter=attrs.converters.optional(_floats))
    legend: str = ""


@attrs.frozen(eq=False)
class Panel:
    """One pair of axes."""

    title: str
    x_label: str
    y_label: str
    series: list[Series]


@attrs.frozen(eq=False)
class Chart:
    """One figure. `name` is its key in `Report.figures`."""

    name: str
    title: str
    caption: str
    panels: list[Panel]
