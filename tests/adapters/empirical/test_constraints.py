"""Monte Carlo samples whose constraints and energies the low orders do not show."""

import warnings

import networkx as nx
import numpy as np
import pytest

from cumsample import AccuracyWarning, Model, Quantity, Sampler
from cumsample.adapters.empirical import EmpiricalSource
from cumsample.adapters.empirical._data.unseen import UnseenPatterns


def heat_bath(graph, n_shots, n_sweeps, p_one):
    """Annealed chains on a bipartite graph. `p_one` gives each bit's rate, given the others."""
    generator = np.random.default_rng(0)
    bits = np.zeros((n_shots, len(graph)), np.float32)
    colours = np.array([nx.bipartite.color(graph)[node] for node in graph])
    for sweep in range(n_sweeps):
        for colour in (0, 1):
            drawn = generator.random(bits.shape, np.float32) < p_one(
                bits, min(1, 2 * sweep / n_sweeps)
            )
            bits = np.where(colours == colour, drawn, bits)
    return bits.astype(np.uint8)


@pytest.mark.slow
def test_a_hard_core_gas_keeps_its_neighbours_apart(tmp_path):
    graph = nx.grid_2d_graph(10, 10)
    adjacency = nx.to_numpy_array(graph, dtype=np.float32)
    shots = heat_bath(
        graph, 10_000, 40, lambda x, ramp: (x @ adjacency == 0) * np.float32(ramp * 6 / 7)
    )
    sampler = Sampler(EmpiricalSource(shots))
    with warnings.catch_warnings():
        # Only the constraint is tested here.
        warnings.simplefilter("ignore", AccuracyWarning)
        bits = sampler.sample(50_000, seed=1).bits
        sampler.model.save(tmp_path / "model")
        assert np.array_equal(Sampler(Model.load(tmp_path / "model")).sample(99, 1).bits, bits[:99])
    assert (bits @ adjacency * bits).any(axis=1).mean() < 0.001
    (unseen,) = (one for one in sampler.check().figures if "never shows" in one.name)
    assert not unseen.missed
    broken = bits.copy()
    broken[::100, :2] = 1
    assert UnseenPatterns(shots).statistics(broken)[0].missed


def test_a_clause_is_found_and_free_bits_have_none():
    shots = np.random.default_rng(0).integers(2, size=(5000, 12), dtype=np.uint8)
    assert not UnseenPatterns(shots).patterns
    satisfying = shots[(shots[:, [2, 5, 9]] != [1, 0, 0]).any(axis=1)]
    ((subsets, values),) = UnseenPatterns(satisfying).patterns
    assert dict(zip(subsets[0], values, strict=True)) == {2: 1, 5: 0, 9: 0}


@pytest.mark.slow
def test_the_energy_of_a_spin_glass_is_right_or_warned():
    graph = nx.grid_graph((4, 4, 4), periodic=True)
    upper = np.triu(nx.to_numpy_array(graph)) * np.random.default_rng(1).choice([-1, 1], (64, 64))
    couplings = np.float32(upper + upper.T)
    shots = heat_bath(
        graph, 2000, 600, lambda x, ramp: 1 / (1 + np.exp(4 * ramp * (1 - 2 * x) @ couplings))
    )
    energy = Quantity.ising({(i, j): -upper[i, j] for i, j in np.argwhere(upper)}, name="energy")
    sampler = Sampler(EmpiricalSource(shots), preserve=energy)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        energies = energy(sampler.sample(20_000, seed=1))
    found, true = ((one >= energy(shots).min() + 12).mean() for one in (energies, energy(shots)))
    if found > 1.5 * true + 0.002:
        assert any("energy" in one.name for one in sampler.check().misses) and len(caught) == 1
    (mean,) = (one for one in sampler.check().figures if one.name == "mean of the energy")
    assert mean.expected == pytest.approx(energy(shots).mean(), rel=1e-5)
