import numpy as np
import pytest

import cumsample
from cumsample._methods.network import Network
from cumsample.testing import TabulatedSource, all_patterns


def markov_chain(n_bits, seed):
    """A chain with random transitions, through the bits in a random order."""
    generator = np.random.default_rng(seed)
    path = all_patterns(n_bits)[:, generator.permutation(n_bits)]
    probabilities = np.where(path[:, 0], 0.3, 0.7)
    for step in range(1, n_bits):
        one = generator.uniform(0.02, 0.98, 2)[path[:, step - 1]]
        probabilities = probabilities * np.where(path[:, step], one, 1 - one)
    return TabulatedSource(probabilities)


def distance(source, order):
    sampler = cumsample.Sampler(source, "window", order)
    return (
        abs(np.exp(sampler.log_prob(all_patterns(source.n_bits))) - source.probabilities).sum() / 2
    )


@pytest.mark.parametrize("order", [2, 3, 7])
@pytest.mark.parametrize("seed", range(8))
def test_a_markov_chain_is_exact_under_any_labelling(order, seed):
    assert distance(markov_chain(12, seed), order) < 1e-7


def test_a_window_of_one_bit_is_not():
    assert distance(markov_chain(12, 0), 1) > 0.1


def test_a_parity_that_pairs_cannot_see_is_found():
    bits = all_patterns(11)
    weights = np.where(bits[:, 1] ^ bits[:, 6] ^ bits[:, 10], 0.05, 1)
    assert distance(TabulatedSource(weights / weights.sum()), 3) < 1e-12


def test_wider_windows_come_closer_and_the_widest_is_exact():
    source = TabulatedSource.ising(13, 0.1)
    distances = [distance(source, order) for order in (2, 5, 9, 12, 13)]
    assert distances == sorted(distances, reverse=True)
    assert distances[-1] < 1e-12


def test_it_asks_for_one_small_marginal_a_bit():
    class LongChain(cumsample.CumulantSource):
        n_bits = 1500

        def __init__(self):
            self.asked = []

        def moments(self, subsets):
            rows = np.sort(subsets, axis=1)
            if rows.shape[1] % 2:
                return np.zeros(len(rows))
            return 0.8 ** (rows[:, 1::2] - rows[:, ::2]).sum(axis=1)

        def ties(self):
            return 0.64 ** abs(np.subtract.outer(*[np.arange(self.n_bits)] * 2))

        def marginal(self, bits):
            self.asked.append(len(bits))
            return super().marginal(bits)

    source = LongChain()
    sampler = cumsample.Sampler(source, "window", 2)
    assert len(source.asked) == 1500
    assert max(source.asked) == 5
    bits = sampler.sample(100, seed=1).bits
    flips = (bits[:, 1:] != bits[:, :-1]).sum(axis=1)
    expected = np.log(0.5) + flips * np.log(0.1) + (1499 - flips) * np.log(0.9)
    assert sampler.log_prob(bits) == pytest.approx(expected)


def test_the_user_is_told_when_windows_miss_most_ties():
    with pytest.warns(cumsample.AccuracyWarning, match="pair slope"):
        cumsample.Sampler(TabulatedSource.ising(14, 0.05), "window", 2).sample(1)
    assert not cumsample.Sampler(markov_chain(12, 0), "window", 3).model.caveats


@pytest.mark.parametrize(
    "steps",
    [
        [(0, [], [0.5]), (0, [], [0.5])],
        [(0, [1], [0.5, 0.5]), (1, [], [0.5])],
        [(0, [], [0.5]), (1, [7], [0.5, 0.5])],
        [(0, [], [0.5]), (1, [0], [0.5])],
        [(0, [], [np.nan])],
    ],
)
def test_a_malformed_network_never_reaches_a_kernel(steps):
    with pytest.raises(cumsample.InputError, match="network"):
        Network.from_steps(steps)
