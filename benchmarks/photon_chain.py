"""Chain-rule sampling: its accuracy, its speed, and its distance from the exact distribution.

All but `speed` are seeded, so they do not depend on the machine's load.
"""

import argparse
from math import comb

import networkx as nx
import numpy as np
from common import data_file, jiuzhang, report_rate, shots_per_second
from gaussian_states import mixed_twins

import cumsample
from cumsample.adapters.gbs import GaussianSource
from cumsample.validation import full_slope

# A slope is over all subsets of as many leading detectors as have at most this many.
MOST_SUBSETS = 1_000_000


def planted(**options):
    edges = np.loadtxt(data_file("graphs/planted.txt"), dtype=int)
    return GaussianSource.from_graph(edges, mean_photons=8, **options)


def lossless(n_modes, n_inputs, squeezing=1.4):
    return GaussianSource.random(n_modes, n_inputs, squeezing=squeezing, transmission=1)


def random_graph():
    return GaussianSource.from_graph(nx.gnp_random_graph(300, 0.25, seed=0), mean_photons=10)


# How to make it, the shots, the highest order of slope, and the targets for speed in Y.
STATES = {
    "planted": (planted, 1_000_000, 4, (200, 2000)),
    "G(300)": (random_graph, 200_000, 2, (20, 200)),
    "80 modes": (lambda: lossless(80, 20), 300_000, 5, (40, 300)),
    "200 modes": (lambda: lossless(200, 50), 90_000, 4, (2, 50)),
    "P65-2": (lambda: jiuzhang("P65-2"), 1_500_000, 5, ()),
}


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def slope(source, bits, order):
    # At low photon numbers, a slope over few subsets is mostly noise.
    most = MOST_SUBSETS if bits[:1000].mean() > 0.1 else 500 * MOST_SUBSETS
    width = max(n for n in range(source.n_bits + 1) if comb(n, order) <= most)
    part = GaussianSource.from_state(source.state.of_detectors(np.arange(width)))
    return full_slope(part, bits[:, :width], order)


def accuracy(names, method, order, scale):
    for name in names:
        make, n_shots, highest, _ = STATES[name]
        source = make()
        result = cumsample.Sampler(source, method, order).sample(int(scale * n_shots), seed=1)
        bits, (mean, variance) = result.bits, source.total_moments()
        totals = bits.sum(axis=1)
        row(
            name,
            f"{result.method} {result.order}",
            f"{len(bits):,} shots",
            f"{result.record.n_clipped / len(bits):.1%} full",
            f"no click {np.mean(totals == 0):.4f}",
            f"mean {totals.mean() / mean:.4f}, variance {totals.var() / variance:.4f} of the truth",
            *(slope(source, bits, size) for size in range(2, highest + 1)),
        )


def speed(names, method, order, scale):
    for name in names:
        make, _, _, targets = STATES[name]
        sampler = cumsample.Sampler(make(), method, order)
        label = f"{name}, {sampler.model.method} {sampler.model.order}"
        report_rate(label, shots_per_second(sampler, scale), *targets)


def twins(names, method, order, scale):
    """Counts show every broken pair. Clicks show a shot with photons on one side only."""
    for pairs in (10, 30):
        for resolving in (False, True):
            sampler = cumsample.Sampler(mixed_twins(pairs, 0.3, resolving=resolving), method, order)
            shots = sampler.sample(int(scale * 200_000), seed=1).outcomes
            signals, idlers = shots[:, 0::2].sum(axis=1), shots[:, 1::2].sum(axis=1)
            broken = signals != idlers if resolving else (signals == 0) != (idlers == 0)
            label = f"{pairs} pairs{', counts' * resolving}"
            row(label, f"{sampler.method} {sampler.order}", f"{broken.mean():.4%} impossible")


def distance(names, method, order, scale):
    """Shot noise raises the histogram's distance, so that is an upper limit on the true one.

    The lower limit is the excess of half the shots on the patterns that the other half favours.
    XEB is linear, within each number of clicks, and scaled to be 1 for the true distribution.
    """
    for n_modes in map(int, names):
        source = lossless(n_modes, n_modes // 4)
        truth, n_shots = source.marginal(range(n_modes)), int(scale * 2_000_000)
        clicks = np.bitwise_count(np.arange(len(truth)))
        scores = truth / (np.bincount(clicks, truth) / np.bincount(clicks))[clicks] - 1
        scores /= truth @ scores
        print(f"{n_modes} modes, {truth @ clicks:.1f} clicks a shot, {n_shots:,} shots")
        runs = [("photon-chain", k) for k in (0, 3, 6, 12)] + [("cavity", 3), ("exact", None)]
        for run in runs if order is None else [(method, order)]:
            result = cumsample.Sampler(source, *run).sample(n_shots, seed=1)
            codes = sum(column.astype(np.int32) << at for at, column in enumerate(result.bits.T))
            one, other = (
                np.bincount(half, minlength=len(truth)) / len(half) - truth
                for half in np.array_split(codes, 2)
            )
            row(
                f"{result.method} {result.order}",
                f"{result.clipped_share:.1%} full",
                *(slope(source, result.bits[:500_000], size) for size in (2, 3, 4)),
                f"distance {(other @ (one > 0) + one @ (other > 0)) / 2:.3f} to "
                f"{abs(one + other).sum() / 4:.3f}",
                f"XEB {scores[codes].mean():.3f} ± {scores[codes].std() / n_shots**0.5:.3f}",
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["accuracy", "speed", "twins", "distance"])
    parser.add_argument("states", nargs="*", help="their names; for `distance`, numbers of modes")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--order", type=int)
    parser.add_argument("--scale", type=float, default=1, help="a factor on the shots")
    given = parser.parse_args()
    states = given.states or ([20] if given.part == "distance" else list(STATES))
    globals()[given.part](states, given.method, given.order, given.scale)
