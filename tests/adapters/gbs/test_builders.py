"""Time-bin loops against their gates one by one, and molecules against their wave functions."""

from math import factorial

import numpy as np
import pytest
from fock_cases import p_value
from scipy.special import eval_hermite

from cumsample import InputError, Sampler
from cumsample.adapters.gbs import time_bin_loops, vibronic_transition


def test_loops_are_their_beam_splitters_one_by_one():
    delays, n_bins, trips = [1, 3], 9, [0.9 * np.exp(0.3j), 0.8 * np.exp(-1j)]
    angles, phases = np.random.default_rng(0).uniform(0, 3, (2, 2, n_bins))
    # The modes are the time bins, and then every place in each loop.
    whole, first = np.eye(n_bins + sum(delays), dtype=complex), n_bins
    for delay, theta, phi, trip in zip(delays, angles, phases, trips, strict=True):
        for t in range(n_bins):
            pair = [t, first + t % delay]
            c, s = np.cos(theta[t]), 1j * np.sin(theta[t])
            whole[pair] = [[c, s], [s, c]] @ np.diag([np.exp(1j * phi[t]), trip]) @ whole[pair]
        first += delay
    found = time_bin_loops(
        delays,
        angles,
        phases,
        loop_phases=[0.3, -1],
        loop_efficiencies=[0.81, 0.64],
        efficiency=0.25,
    )
    assert found == pytest.approx(0.5 * whole[:n_bins, :n_bins].T)


def test_an_open_loop_delays_every_pulse():
    assert abs(time_bin_loops([2], [np.pi / 2] * 5)) == pytest.approx(np.eye(5, k=2))


def oscillator(q, levels):
    states = [eval_hermite(n, q) / np.sqrt(2.0**n * factorial(n)) for n in range(levels)]
    return np.array(states) * np.exp(-(q**2) / 2) / np.pi**0.25


def test_a_warm_molecule_has_its_franck_condon_factors():
    q, step = np.linspace(-15, 15, 3001, retstep=True)
    stretch, boltzmann = np.sqrt(400 / 600), np.exp(-600 / (0.695035 * 700))
    overlaps = oscillator(q, 40) @ oscillator((q - 1.3) / stretch, 16).T * step / np.sqrt(stretch)
    factors = overlaps**2 * (1 - boltzmann) * boltzmann ** np.arange(16)
    outcomes = np.indices(factors.shape).reshape(2, -1).T

    def agreement(temperature):
        source, energies = vibronic_transition([600], [400], [[1]], [1.3], temperature)
        assert energies.tolist() == [400, -600]
        shots = Sampler(source, "photon-chain", 16).sample(20_000, seed=1).outcomes
        return p_value(shots, outcomes, factors.ravel())

    assert agreement(700) > 1e-3 > agreement(630)


def test_the_rows_of_the_duschinsky_matrix_are_the_final_modes():
    """Each initial mode becomes a final one of the same frequency, so no quantum is made."""
    cycle = np.roll(np.eye(3), 1, axis=0)
    source, _ = vibronic_transition([300, 900, 2000], [2000, 300, 900], cycle, [0, 0, 0])
    assert source.state.mean_photons == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: time_bin_loops([1, 2], np.ones((5, 2))), "loops × time bins"),
        (lambda: time_bin_loops([0.5], np.ones(5)), "delay"),
        (lambda: time_bin_loops([1], np.ones(5), [1, 2]), "like the angles"),
        (lambda: time_bin_loops([1], np.ones(5), efficiency=88), "from 0 to 1"),
        (lambda: vibronic_transition([-40], [400], [[1]], [0]), "imaginary"),
        (lambda: vibronic_transition([400], [400], [[3]], [0]), "orthogonal"),
        (lambda: vibronic_transition([400], [400, 1], [[1]], [0]), "1 final"),
    ],
)
def test_bad_parameters_name_their_cause(build, message):
    with pytest.raises(InputError, match=message):
        build()
