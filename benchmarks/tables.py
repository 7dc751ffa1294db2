"""The time to compute a Gaussian state's cumulants: whole tables, chosen subsets and marginals."""

from math import comb

import numpy as np
from common import jiuzhang, report, timed, yardstick

import cumsample
from cumsample._utils.subsets import unrank
from cumsample.adapters.gbs import GaussianSource


def table_seconds(source, order, threads=None):
    """The better of two runs. Each table is freed before the next is made."""
    return min(timed(cumsample.cumulants, source, order, threads=threads)[1] for _ in range(2))


def main():
    y = yardstick()
    source = jiuzhang("P65-5")
    # These compile.
    cumsample.cumulants(source, 2)
    source.marginal([0, 1])

    seconds = table_seconds(source, 5)
    measured = f"{seconds:.2f} s = {seconds * y:,.0f}/Y"
    report("P65-5: all cumulants to order 5", measured, "5,000/Y", "2,000/Y")
    alone = table_seconds(source, 5, threads=1)
    report("the same on one thread", f"{alone:.2f} s, {alone / seconds:.2f}× as long")

    displaced = GaussianSource(source.state.cov, np.random.default_rng(0).normal(size=288))
    wide = GaussianSource.random(144, 50, photons=0.8, transmission=0.43, bins=8)
    for name, other, order in [
        ("P65-5", source, 3),
        ("P65-5", source, 4),
        ("P65-5, displaced", displaced, 5),
        ("1,152 modes", wide, 2),
        ("1,152 modes", wide, 3),
        ("1,152 modes in 144 groups", GaussianSource.random(1152, groups=8), 3),
    ]:
        seconds = timed(cumsample.cumulants, other, order)[1]
        report(f"{name}: all cumulants to order {order}", f"{seconds:.2g} s")

    subsets = unrank(np.random.default_rng(0).integers(comb(144, 5), size=10**6), 144, 5)
    seconds = timed(source.cumulants, subsets)[1]
    report("P65-5: a million chosen cumulants of order 5", f"{seconds:.2g} s")
    report("P65-5: the marginal on 24 modes", f"{timed(source.marginal, range(24))[1]:.2g} s")


if __name__ == "__main__":
    main()
