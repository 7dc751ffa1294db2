"""How often `validate` rejects exact shots, on sources of many structures."""

import argparse
from collections import Counter

import numpy as np
from common import report
from scipy.linalg import block_diag
from scipy.stats import unitary_group

from cumsample.adapters.empirical import EmpiricalSource
from cumsample.adapters.gbs import GaussianSource
from cumsample.adapters.gbs.validation import rival_source, sample_rival
from cumsample.validation import Status, validate


def block_shots(source, size, n_shots, generator):
    """Exact shots of a source whose bits are independent in runs of `size`."""
    parts = []
    for first in range(0, source.n_bits, size):
        pmf = source.marginal(range(first, first + size)).clip(0)
        parts.append(generator.choice(len(pmf), (n_shots, 1), p=pmf / pmf.sum()) >> np.arange(size))
    return np.hstack(parts) & 1


def blocks(generator, n_shots):
    size, count = generator.choice([(1, 30), (2, 9), (2, 20), (5, 6), (8, 1), (9, 2), (12, 2)])
    lit = generator.integers(1, size + 1)
    mixers = [
        unitary_group.rvs(size, 1, generator) if size > 1 else np.eye(1) for _ in range(count)
    ]
    matrix = block_diag(*(mixer[:lit] for mixer in mixers)) * generator.choice([1, 0.95, 0.6])
    r = generator.choice([0.03, 0.3, 1, 2.5]) * generator.uniform(0.3, 1, count * lit)
    cov = GaussianSource.from_experiment(r, matrix, paired=False).state.cov
    means = generator.choice([0, 0, 2]) * generator.normal(size=len(cov))
    source = GaussianSource(cov, means, dark_counts=generator.choice([0, 0, 0.01]))
    return source, block_shots(source, size, n_shots, generator)


def twin_beams(generator, n_shots):
    r = generator.choice([0.05, 0.5, 1.3]) * generator.uniform(0.3, 1, generator.integers(1, 16))
    passed, resolving = generator.choice([1, 0.9, 0.3]), bool(generator.integers(2))
    matrix = passed**0.5 * np.eye(2 * len(r))
    pairs = generator.geometric(np.cosh(r) ** -2, (n_shots, len(r))) - 1
    counts = generator.binomial(pairs.repeat(2, axis=1), passed)
    source = GaussianSource.from_experiment(r, matrix, True, resolving=resolving)
    return source, counts if resolving else counts > 0


def classical_states(generator, n_shots):
    source = GaussianSource.random(
        generator.choice([6, 30]),
        generator.choice([1, 5]),
        photons=generator.choice([0.002, 0.1, 1]),
        dark_counts=generator.choice([0, 0.01]),
        resolving=bool(generator.integers(2)),
    )
    name, seed = generator.choice(["squashed", "thermal"]), generator.integers(1 << 30)
    return rival_source(source, name), sample_rival(source, name, n_shots, seed)


def device_data(generator, n_shots):
    """A second set from the process that made the source: bursts, a parity, or a fixed total."""
    n_bits, kind = generator.choice([12, 20, 40]), generator.integers(3)
    rate, bursts = generator.choice([0.001, 0.02, 0.2]), generator.choice([0, 0.005])

    def draw(count):
        uniforms = generator.random((count, n_bits))
        if kind == 0:
            return uniforms < np.where(generator.random((count, 1)) < bursts, 0.4, rate)
        bits = uniforms.argsort(axis=1) % 2 if kind == 1 else (uniforms < 0.5).astype(int)
        bits[:, 0] ^= (kind == 2) * bits.sum(axis=1) % 2
        return bits ^ (generator.random(bits.shape) < 2 * bursts)

    return EmpiricalSource(draw(generator.choice([2000, 20_000]))), draw(n_shots)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sources", type=int, default=50, metavar="N", help="of each kind")
    parser.add_argument("--only", metavar="KIND", help="one kind, such as device_data")
    arguments = parser.parse_args()
    for number, kind in enumerate((blocks, twin_beams, classical_states, device_data)):
        if arguments.only not in (None, kind.__name__):
            continue
        verdicts = Counter()
        for seed in range(arguments.sources):
            generator = np.random.default_rng([number, seed])
            source, shots = kind(generator, generator.choice([500, 5000, 50_000]))
            found = validate(source, shots, order=min(3, source.n_bits), subsets=2000).verdicts[0]
            verdicts[found.status.value] += 1
            if found.status in (Status.FAIL, Status.CLOSE):
                print(f"{kind.__name__} {seed}: {source!r}, {len(shots):,} shots. {found.text}")
        report(kind.__name__, ", ".join(f"{n} {status}" for status, n in verdicts.items()))


if __name__ == "__main__":
    main()
