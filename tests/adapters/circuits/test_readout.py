import functools

import numpy as np
import pytest
from circuit_cases import distribution_of, random_terms
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Kraus, Pauli

from cumsample import InputError, cumulants
from cumsample.adapters.circuits import CircuitSource, qaoa_circuit
from cumsample.testing import TabulatedSource

CIRCUIT = qaoa_circuit(random_terms(4, [2, 2, 3], seed=0), 0.6, 0.3)


@pytest.mark.parametrize("engine", ["closed-form", "statevector"])
def test_noise_equals_the_channels_on_a_density_matrix(engine):
    depolarizing = [0.1, 0, 0.3, 0.05]
    errors = [[0.01, 0.2], [0.1, 0], [0, 0], [0.3, 0.3]]
    state = DensityMatrix(CIRCUIT.remove_final_measurements(inplace=False))
    for qubit, rate in enumerate(depolarizing):
        weights = zip([1 - 3 * rate / 4, *[rate / 4] * 3], "IXYZ", strict=True)
        state = state.evolve(Kraus([w**0.5 * Pauli(p).to_matrix() for w, p in weights]), [qubit])
    confusion = [[[1 - up, down], [up, 1 - down]] for up, down in reversed(errors)]
    distribution = functools.reduce(np.kron, confusion) @ state.probabilities()
    source = CircuitSource(CIRCUIT, readout_error=errors, depolarizing=depolarizing, engine=engine)
    assert distribution_of(source) == pytest.approx(distribution, abs=1e-12)
    ours, truth = (cumulants(one, 4).arrays for one in (source, TabulatedSource(distribution)))
    assert np.concatenate(ours) == pytest.approx(np.concatenate(truth), abs=1e-12)


def test_noise_damps_each_order_more_than_the_last():
    ideal = cumulants(CircuitSource(CIRCUIT), 4)
    noisy = cumulants(CircuitSource(CIRCUIT, readout_error=0.05, depolarizing=0.2), 4)
    for order in range(1, 5):
        assert noisy.of_order(order) == pytest.approx((0.9 * 0.8) ** order * ideal.of_order(order))


def test_copies_of_a_qubit_share_its_depolarising_but_not_their_readout_errors():
    circuit = QuantumCircuit(1, 3)
    circuit.measure([0, 0], [0, 2])
    source = CircuitSource(circuit, readout_error=0.1, depolarizing=0.5)
    for distribution in (source, TabulatedSource(distribution_of(source))):
        assert distribution.moments([[0], [1], [2]]) == pytest.approx([0.4, 1, 0.4])
        assert distribution.moments([[0, 2]]) == pytest.approx([0.64])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"readout_error": 1.5}, "from 0 to 1"),
        ({"readout_error": [0.1, 0.2]}, "each of the 4 bits, or rows"),
        ({"depolarizing": [0.1] * 3}, "each of the 4 qubits"),
    ],
)
def test_bad_rates_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        CircuitSource(CIRCUIT, **options)
