"""Whether `check()` is right, on generated sources small enough that the true law is listed.

`exact` is barred. Each source is sampled by `auto` and by one named method. The true size of a
miss is worked out here from the sampler's own law, or from 2¹⁹ shots where it has none. Their noise
can pass for a miss, so where they contradict the check, 2²⁵ new shots decide.
"""

import argparse
import collections
import itertools
import warnings

import networkx as nx
import numpy as np
from qiskit import QuantumCircuit
from scipy.stats import unitary_group

from cumsample import InputError, Sampler
from cumsample._sampling.request import Request
from cumsample.adapters.circuits import CircuitSource
from cumsample.adapters.gbs import GaussianSource
from cumsample.domain import domain_of
from cumsample.method import METHODS
from cumsample.testing import TabulatedSource, all_patterns

NAMED = [("cavity", 2), ("cavity", 3), ("cavity", 4), ("window", 3), ("window", 6)]
NAMED += [("single-elision", 3), ("field-mixture", 2), ("field-mixture", 3), ("paths", None)]
NAMED += [("photon-chain", 2), ("mixture", 3)]
SHOTS = 1 << 19
CONTRADICTIONS = (("good", True), ("bad", False))


def weighted(weights):
    return TabulatedSource(weights / weights.sum())


def flipped(law, chance):
    for bit in range(len(law).bit_length() - 1):
        law = (1 - chance) * law + chance * law[np.arange(len(law)) ^ 1 << bit]
    return law


def independent(n, rates):
    return np.where(all_patterns(n), rates, 1 - np.asarray(rates)).prod(axis=1)


def spins(n, rng):
    return TabulatedSource.ising(n, 10 ** rng.uniform(-2, -0.6), int(rng.integers(1 << 30)))


def chain(n, rng):
    s = 1.0 - 2 * all_patterns(n)[:, rng.permutation(n)]
    return weighted(
        np.exp(s[:, 1:] * s[:, :-1] @ rng.normal(0, 1, n - 1) + s @ rng.normal(0, 0.4, n))
    )


def blocks(n, rng):
    return weighted(np.kron(spins(n // 2, rng).probabilities, chain(n - n // 2, rng).probabilities))


def bursts(n, rng):
    share, quiet = 10 ** rng.uniform(-2.5, -1), rng.uniform(0.005, 0.08, n)
    return weighted((1 - share) * independent(n, quiet) + share * independent(n, 0.3))


def constrained(n, rng):
    ones = all_patterns(n).sum(axis=1)
    kept = ones % 2 == 0 if rng.random() < 0.5 else ones == rng.integers(1, n // 2 + 1)
    law = independent(n, rng.uniform(0.1, 0.5, n)) * kept
    return weighted(flipped(law, rng.choice([0, 0.005, 0.05])))


def interferometer(n, rng):
    inputs = int(rng.integers(2, n + 1))
    r = rng.uniform(0.1, 1.6) * rng.uniform(rng.choice([0.1, 1]), 1, inputs)
    t = unitary_group.rvs(n, random_state=rng)[:inputs] * rng.choice([0.3, 0.6, 0.9, 1]) ** 0.5
    return GaussianSource.from_experiment(r, t, paired=False)


def displaced(n, rng):
    means = rng.normal(0, 1.5, 2 * n) * (rng.random(2 * n) < 0.4)
    return GaussianSource(interferometer(n, rng).state.cov, means)


def twins(n, rng):
    half = n // 2
    mixing = unitary_group.rvs(half, random_state=rng) if rng.random() < 0.5 else np.eye(half)
    t = np.kron(mixing, np.eye(2)) * rng.choice([0.8, 1]) ** 0.5
    return GaussianSource.from_experiment(rng.uniform(0.2, 1.5, half), t, paired=True)


def graph(n, rng):
    edges = nx.gnp_random_graph(n, rng.uniform(0.3, 0.8), int(rng.integers(1 << 30)))
    edges.add_edge(0, 1)
    return GaussianSource.from_graph(edges, mean_photons=rng.uniform(1, n / 2))


def layered(n, rng, depth, last):
    edges = nx.gnp_random_graph(n, rng.uniform(0.2, 0.7), int(rng.integers(1 << 30))).edges
    circuit = QuantumCircuit(n)
    circuit.h(range(n))
    for _ in range(depth):
        angle = rng.uniform(0.1, 0.8)
        for a, b in edges:
            circuit.rzz(angle * rng.choice([-1, 1]), a, b)
        last(circuit)
    return CircuitSource(circuit)


def qaoa(n, rng):
    return layered(n, rng, rng.integers(1, 3), lambda c: c.rx(rng.uniform(-1, -0.3), range(n)))


def iqp(n, rng):
    return layered(n, rng, 1, lambda circuit: circuit.h(range(n)))


KINDS = [
    spins,
    chain,
    blocks,
    bursts,
    constrained,
    interferometer,
    displaced,
    twins,
    graph,
    qaoa,
    iqp,
]


def low_orders(law, n):
    bits = all_patterns(n).astype(float)
    centred = bits - law @ bits
    pairs = centred.T * law @ centred
    triples = np.einsum("s,si,sj,sk->ijk", law, centred, centred, centred, optimize=True)
    return (
        law @ bits,
        pairs,
        triples[tuple(np.transpose(list(itertools.combinations(range(n), 3))))],
    )


def true_misses(truth, law, n):
    """Each figure's miss, in tolerances. A slope of cumulants that are all but 0 does not count."""
    (rates, pairs, triples), (rates_, pairs_, triples_) = low_orders(truth, n), low_orders(law, n)
    upper, sigma = np.triu_indices(n, 1), np.sqrt(np.maximum(pairs.diagonal(), 1e-7))
    misses = {
        "rate": abs(rates - rates_).max() / 0.01,
        "correlation": abs((pairs - pairs_) / np.outer(sigma, sigma))[upper].max() / 0.05,
        "variance": abs(pairs_.sum() - pairs.sum()) / max(0.05 * pairs.sum(), 1e-3),
        "impossible": law[truth < 1e-14].sum() / 0.001,
    }
    slopes = [("pairs", pairs[upper], pairs_[upper], 0.03), ("triples", triples, triples_, 0.05)]
    for name, true, found, tolerance in slopes:
        if true @ true > 1e-8:
            misses[name] = abs(true @ found / (true @ true) - 1) / tolerance
    return misses


def adapter_misses(source, law):
    """The misses of what an adapter adds, such as a circuit's energy, in 2²⁰ shots of the law."""
    drawn = np.random.default_rng(1).choice(len(law), 2 * SHOTS, p=law / law.sum())
    figures = domain_of(source).figures(all_patterns(source.n_bits).astype(np.uint8)[drawn])
    return {one.name: one.gap / one.tolerance for one in figures}


def law_of(sampler, seeds):
    n = sampler.n_bits
    if METHODS[sampler.method].scores(sampler.model):
        return np.exp(sampler.log_prob(all_patterns(n)))
    draws = (sampler.sample(SHOTS, seed=seed).bits @ (1 << np.arange(n)) for seed in seeds)
    return sum(np.bincount(one, minlength=1 << n) for one in draws) / (SHOTS * len(seeds))


def worst_miss(source, truth, law):
    """Its class, and its name and size in words."""
    misses = true_misses(truth, law, source.n_bits) | adapter_misses(source, law)
    worst = max(misses, key=misses.get)
    size = "good" if misses[worst] <= 1 else "near" if misses[worst] < 2 else "bad"
    return size, f"{worst} is off by {misses[worst]:.1f} tolerances"


def samplers(source, rng):
    allowed = [name for name in METHODS if name not in ("exact", "mps")]
    yield Sampler(Request(source).engine(allowed).model)
    for place in rng.permutation(len(NAMED)):
        try:
            yield Sampler(source, *NAMED[place])
            return
        except InputError:
            continue


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sources", type=int, default=330)
    parser.add_argument("--first", type=int, default=2000, help="the check was tuned below 1000")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    tally = collections.Counter()
    for seed in range(arguments.first, arguments.first + arguments.sources):
        rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
        source = kind(int(rng.integers(8, 13)), rng)
        truth = source.marginal(range(source.n_bits)).clip(0)
        for sampler in samplers(source, rng):
            warned = bool(sampler.sample(1000, 0).caveats)
            size, miss = worst_miss(source, truth, law_of(sampler, [1]))
            if (size, warned) in CONTRADICTIONS:
                size, miss = worst_miss(source, truth, law_of(sampler, range(2, 66)))
            tally[size, warned] += 1
            if (size, warned) in CONTRADICTIONS:
                name = f"{seed} {kind.__name__}, {sampler.method} {sampler.order}"
                print(f"{name}: {miss}. {sampler.check().line()}", flush=True)
    for size, words in (("good", "within"), ("near", "within twice"), ("bad", "beyond twice")):
        total = tally[size, True] + tally[size, False]
        print(f"{words} the tolerance: {tally[size, True]} of {total} warned")


if __name__ == "__main__":
    main()
