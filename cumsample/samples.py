"""Shots, with a record of what made them."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ._utils.arrays import Array, Bits
from ._utils.display import new_axes
from ._utils.files import PathLike, check_output
from .errors import InputError
from .formats import to_bit_array, to_counts, write_shots
from .formats._writing import check_format
from .record import Record as Record
from .record import file_summary, record_path, stored_record, write_record

# A picture of the correlations shows no more detail than these give.
_MOST_SHOTS_PLOTTED, _MOST_BITS_PLOTTED = 100_000, 512


@attrs.frozen(eq=False)
class Samples:
    """The shots that `Sampler.sample` returns. The fields of `record` can be read here as well.

    Parameters
    ----------
    bits : ndarray of uint8, shape (n_shots, n_bits)
        The outcomes, which the attribute `outcomes` holds. Column i is mode i, or classical bit i.
    record : Record
        What made them.

    Examples
    --------
    >>> from cumsample import Sampler
    >>> from cumsample.testing import TabulatedSource
    >>> samples = Sampler(TabulatedSource([0, 1, 0, 0]), backend="numpy").sample(5, seed=1)
    >>> samples.counts(), samples.seed
    ({'01': 5}, 1)
    """

    outcomes: Bits = attrs.field(alias="bits", repr=lambda bits: f"<{len(bits)} × {bits.shape[1]}>")
    record: Record

    @property
    def bits(self) -> Bits:
        """Whether each outcome is above 0: the outcomes themselves, unless they are counts."""
        return (self.outcomes > 0).view(np.uint8) if self.record.has_counts else self.outcomes

    def __len__(self) -> int:
        return len(self.outcomes)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.outcomes, dtype, copy=copy)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the shots to a file, and their record beside it.

        Parameters
        ----------
        path : path-like
            The file, whose suffix gives the format, such as .npy, .b8, .01 or .csv.
        overwrite : bool
            Whether to replace a file that exists.
        """
        output = check_outputs(path, overwrite)
        write_shots(output, self.outcomes, overwrite=overwrite, has_counts=self.record.has_counts)
        write_record(output, self.record, file_summary(output))

    def counts(self) -> dict[str, int]:
        """How often each shot occurred. Bits stand as in Qiskit, with bit 0 on the right."""
        return to_counts(self.outcomes, has_counts=self.record.has_counts)

    def to_bit_array(self) -> Any:
        """The bits as a Qiskit `BitArray`."""
        return to_bit_array(self.bits)

    def plot(self, axes: Any = None) -> Any:
        """Plot the mean outcome at each site, the distribution of the total, and the correlations.

        Parameters
        ----------
        axes : sequence of three matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made, which needs the `validation` extra.

        Returns
        -------
        sequence of three matplotlib.axes.Axes
        """
        if not len(self):
            raise InputError("There are no shots to plot.")
        means, totals, pairs = axes = new_axes(3, 11, 3.2) if axes is None else axes
        site, total = (
            ("site", "total count") if self.record.has_counts else ("bit", "Hamming weight")
        )
        means.plot(self.outcomes.mean(axis=0), ".")
        means.set(xlabel=site, ylabel="mean outcome", ylim=(0, None))
        values, counts = np.unique(self.outcomes.sum(axis=1, dtype=np.int32), return_counts=True)
        totals.bar(values, counts / len(self), width=1)
        totals.set(xlabel=total, ylabel="probability")
        shown = self.outcomes[:_MOST_SHOTS_PLOTTED, :_MOST_BITS_PLOTTED].astype(np.float32)
        shown = (shown - shown.mean(axis=0)) / np.maximum(shown.std(axis=0), 1e-9)
        correlations = shown.T @ shown / len(shown)
        np.fill_diagonal(correlations, 0)
        reach = abs(correlations).max() or 1
        image = pairs.imshow(correlations, cmap="RdBu_r", vmin=-reach, vmax=reach)
        pairs.set(xlabel=site, ylabel=site)
        pairs.figure.colorbar(image, ax=pairs, label="correlation")
        return axes

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "load" or not hasattr(Record, name):
            raise AttributeError(f"Samples has no attribute {name!r}")
        return getattr(self.record, name)


def check_outputs(path: PathLike, overwrite: bool, inputs: Sequence[PathLike] = ()) -> Path:
    """`path`, if shots may be written there and their record beside it."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file to write, not {type(path).__name__}.")
    output = check_output(path, overwrite, inputs)
    check_format(output)
    # A record whose shots were deleted is no result, and need not stand in the way.
    replaceable = overwrite or stored_record(output) is not None
    check_output(record_path(output), replaceable, inputs)
    return output
