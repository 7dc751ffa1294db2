"""What several test modules share: the real data, and sources with a known law."""

from pathlib import Path

import numpy as np
import pytest

from cumsample._sampling.feasibility import prepared
from cumsample.domain import domain_of

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def data_file(name):
    """A file of real data. The test skips where it is absent."""
    if not (DATA / name).exists():
        pytest.skip(f"the real data set {name} is not in ../shared/data")
    return DATA / name


def jiuzhang2_files(instance):
    """The squeezing list and the transmission matrix of "P65-2" or "P65-5"."""
    real, imaginary = (
        np.loadtxt(data_file(f"jiuzhang2/matrix_{part}.csv"), delimiter=",")
        for part in ("re", "im")
    )
    return np.loadtxt(data_file(f"jiuzhang2/{instance}/squeezing.csv")), real + 1j * imaginary


def jiuzhang2(instance):
    from cumsample.adapters.gbs import GaussianSource

    return GaussianSource.from_experiment(*jiuzhang2_files(instance), paired=True)


def first_modes(source, count):
    """The state of a GaussianSource's first modes, as a source."""
    keep = np.r_[:count, source.state.n_modes : source.state.n_modes + count]
    return type(source)(source.state.cov[np.ix_(keep, keep)], source.state.means[keep])


def partitions(items):
    """Every way of splitting a list into blocks."""
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [[items[0]], *rest]
        for at, block in enumerate(rest):
            yield [*rest[:at], [items[0], *block], *rest[at + 1 :]]


def unchecked(source, method, order=None):
    """A model without its pilot, for tests of a kernel alone."""
    return prepared(domain_of(source), method, order)
