"""Exact boson sampling against Perceval's `Clifford2017Backend`, and the speed of its relatives.

python benchmarks/single_photons.py

The interferometers are Haar-random. The two samplers take turns, each with its default threads.
"""

import numpy as np
import perceval as pcvl
from common import report, shots_in, times_in_turn, typical
from scipy.stats import unitary_group

import cumsample
from cumsample.adapters.gbs import FockSource, GaussianSource

UNITARY = unitary_group.rvs(60, random_state=0)


def against_perceval(n_photons, their_shots):
    photons = [1] * n_photons + [0] * (len(UNITARY) - n_photons)
    circuit, backend = pcvl.Unitary(pcvl.Matrix(UNITARY)), pcvl.Clifford2017Backend()
    backend.set_circuit(circuit)
    backend.set_input_state(pcvl.BasicState(photons))
    sampler = cumsample.Sampler(FockSource(circuit, photons, resolving=True))
    our_shots = shots_in(sampler, 0.5)
    ours, theirs = times_in_turn(
        lambda: sampler.sample(our_shots, seed=1), lambda: backend.samples(their_shots), rounds=3
    )
    ours, theirs = our_shots / ours, their_shots / theirs
    rates = f"{np.median(ours):,.0f}/s against {np.median(theirs):,.0f}/s"
    what = f"{n_photons} photons in 60 modes, against Perceval {pcvl.__version__}"
    report(what, f"{rates}: {typical(ours / theirs, '{:.0f}×')}", "5×", "20×")


def alone(what, source, **options):
    sampler = cumsample.Sampler(source, "clifford-clifford", **options)
    count = shots_in(sampler, 0.8)
    (seconds,) = times_in_turn(lambda: sampler.sample(count, seed=1), rounds=2)
    report(what, f"{count / seconds.min():,.0f}/s")


def heralded(n_squeezers, n_outputs):
    matrix = np.zeros((2 * n_squeezers, n_squeezers + n_outputs), complex)
    matrix[0::2, :n_squeezers] = np.eye(n_squeezers)
    matrix[1::2, n_squeezers:] = (
        0.9**0.5 * unitary_group.rvs(n_outputs, random_state=0)[:n_squeezers]
    )
    return GaussianSource.from_experiment([0.88] * n_squeezers, matrix, True, resolving=True)


def main():
    against_perceval(14, 1500)
    against_perceval(20, 24)
    alone("26 photons in 60 modes", FockSource(UNITARY[:26], resolving=True))
    alone("40 photons in 60 modes at 40% transmission", FockSource(0.4**0.5 * UNITARY[:40]))
    for n in (4, 10):
        what = f"{n} heralded squeezers in {2 * n} modes at 90% transmission"
        alone(what, heralded(n, 2 * n), given=dict.fromkeys(range(n), 1))


if __name__ == "__main__":
    main()
