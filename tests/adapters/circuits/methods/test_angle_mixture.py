import itertools

import attrs
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from cumsample import AccuracyWarning, InputError, Model, Sampler
from cumsample.adapters.circuits import CircuitSource, iqp_circuit, iqp_source, qaoa_circuit
from cumsample.adapters.circuits._correlators.iqp import pair_products
from cumsample.adapters.circuits._methods.angle_mixture import method
from cumsample.adapters.circuits._methods.angle_mixture.mending import Design
from cumsample.testing import MethodSuite
from cumsample.toolkit import all_patterns, all_subsets, domain_of
from support import data_file

NAME = "angle-mixture"
SHOTS = 200_000


class TestProtocol(MethodSuite):
    @pytest.fixture
    def method(self):
        return NAME


def parameters(n, fields, couplings, seed=0):
    """Normal fields and couplings, each from a mean and a deviation."""
    generator = np.random.default_rng(seed)
    return np.triu(generator.normal(*couplings, (n, n)), 1) + np.diag(generator.normal(*fields, n))


def model_of(source):
    return method.AngleMixture().prepare(source, 1)


def unmended(source):
    iqp = source.correlators.iqp
    return Model(NAME, 1, method._unmended(iqp, Design.plain(iqp), source.readout), "")


def spins(model, n_shots=SHOTS):
    return 1 - 2 * Sampler(model).sample(n_shots, seed=1).bits.astype(np.float32)


def statevector_moments(circuit):
    probabilities = Statevector(circuit.remove_final_measurements(False)).probabilities()
    signs = 1 - 2.0 * all_patterns(circuit.num_qubits)
    return probabilities @ signs, signs.T * probabilities @ signs


def pair_slope(source, shots):
    pairs = all_subsets(source.n_bits, 2)
    true = source.cumulants(pairs)
    return np.cov(shots.T)[tuple(pairs.T)] @ true / (true @ true)


def test_the_plain_mixture_has_exact_rates_and_pairs_short_by_a_known_factor():
    matrix = parameters(9, (0.2, 0.3), (0.05, 0.12))
    means, moments = statevector_moments(iqp_circuit(matrix))
    shots = spins(unmended(iqp_source(matrix)))
    found, couplings = shots.T @ shots / SHOTS, np.triu(matrix, 1) + np.triu(matrix, 1).T
    assert shots.mean(axis=0) == pytest.approx(means, abs=0.008)
    assert found == pytest.approx(moments * np.cos(2 * couplings) ** 2, abs=0.009)
    assert np.abs(found - moments).max() > 0.04


def test_rates_are_exact_at_any_degree_and_pairs_are_mended():
    generator = np.random.default_rng(1)
    terms = [term for size in (1, 2, 3, 5) for term in itertools.combinations(range(8), size)]
    angles = generator.normal(0, 0.03, len(terms)) + 0.3 * (np.array(list(map(len, terms))) == 1)
    means, moments = statevector_moments(iqp_circuit(dict(zip(terms, angles, strict=True))))
    source = iqp_source(terms=terms, angles=angles)
    plain, mended = spins(unmended(source)), spins(model_of(source))
    assert mended.mean(axis=0) == pytest.approx(means, abs=0.008)
    before, after = (np.linalg.norm(one.T @ one / SHOTS - moments) for one in (plain, mended))
    assert after < before / 2


@pytest.mark.parametrize("deviation", [0.05, 0.6])
def test_the_closed_form_of_all_pairs_is_the_sum_over_spins(deviation):
    generator = np.random.default_rng(2)
    offsets, weights = generator.normal(size=7), generator.normal(0, deviation, (7, 10))
    cosines = np.cos(offsets + (1 - 2.0 * all_patterns(10)) @ weights.T)
    products = pair_products(offsets, weights)
    assert products.means == pytest.approx(cosines.mean(axis=0), abs=1e-12)
    assert np.triu(products.moments - cosines.T @ cosines / 1024, 1) == pytest.approx(0, abs=1e-12)


def test_the_computed_error_is_that_of_the_shots_and_a_large_one_is_warned_of():
    matrix = parameters(10, (0.3, 0.3), (0.0, 0.25))
    source = iqp_source(matrix, readout_error=[[0.01, 0.05]], depolarizing=0.02)
    with pytest.warns(AccuracyWarning):
        sampler = Sampler(source, NAME)
        shots = spins(sampler.model)
    figures = {one.name: one for one in sampler.check().figures if "computed" in one.name}
    slope = figures.pop("computed slope of all pairs")
    assert slope.missed and slope.found == pytest.approx(pair_slope(source, shots), abs=0.02)
    ((name, worst),) = figures.items()
    first, second = (int(word) for word in name.split() if word.isdigit())
    assert worst.found == pytest.approx(np.corrcoef(shots.T)[first, second], abs=0.02)


@pytest.mark.parametrize(
    ("fields", "couplings", "arrays"),
    [
        ((0.0, 0.01), (0.0, 0.015), "flip_pairs"),
        ((0.25, 0.02), (0.0, 0.01), "flip_pairs"),
        ((0.6, 0.3), (0.05, 0.06), "linked"),
    ],
    ids=["nearly constant bits", "rare bits", "strong pairs"],
)
def test_mending_restores_the_pairs_and_keeps_the_rates(fields, couplings, arrays):
    source = iqp_source(parameters(30, fields, couplings))
    model = model_of(source)
    shots = spins(model, 4 * SHOTS)
    assert len(getattr(model.payload, arrays))
    assert shots.mean(axis=0, dtype=float) == pytest.approx(
        source.moments(all_subsets(30, 1)), abs=0.004
    )
    before = pair_slope(source, spins(unmended(source), 4 * SHOTS))
    assert abs(pair_slope(source, shots) - 1) < (1 - before) / 1.5


@pytest.mark.parametrize("field", [0.0, 0.03])
def test_the_parity_of_the_total_follows_the_fields(field):
    source = iqp_source(parameters(150, (field, 0), (0.03, 0.02)))
    expected = np.cos(2 * field) ** 150
    assert domain_of(source).parity(np.arange(150)) == pytest.approx(expected)
    assert spins(model_of(source), 20_000).prod(axis=1).mean() == pytest.approx(expected, abs=0.02)
    assert abs(spins(unmended(source), 20_000).prod(axis=1).mean()) < 0.2


def partly_measured():
    circuit = iqp_circuit(parameters(40, (0.5, 0.4), (0.03, 0.05)))
    circuit.remove_final_measurements()
    measured = QuantumCircuit(40, 33).compose(circuit)
    measured.measure([*range(39, 9, -1), 12], [*range(30), 32])
    return CircuitSource(measured, readout_error=[[0.02, 0.1]], depolarizing=0.1)


def sparse_with_triples():
    terms = [(i, (i + 1) % 300) for i in range(300)] + [(i, i + 5, i + 9) for i in range(290)]
    return iqp_source(fields=np.linspace(0, 2, 300), terms=terms, angles=np.full(590, 0.1))


@pytest.mark.parametrize(
    "make",
    [
        partly_measured,
        sparse_with_triples,
        lambda: iqp_source(parameters(150, (0, 0.02), (0.03, 0.02))),
        lambda: iqp_source(parameters(129, (0, 0.01), (0, 0.01))),
    ],
)
def test_the_kernel_gives_the_shots_of_the_reference(make):
    model = model_of(make())
    ours, theirs = (Sampler(model, backend=b).sample(701, 3).bits for b in ("numba", "numpy"))
    assert ours.any() and (ours != theirs).any(axis=1).sum() <= 2


def test_hidden_qubits_and_repeated_measurements_have_the_right_covariance():
    source = partly_measured()
    pairs, covariance = all_subsets(33, 2), domain_of(source).covariance()
    assert 4 * covariance[tuple(pairs.T)] == pytest.approx(source.cumulants(pairs), abs=1e-10)
    assert np.cov(spins(model_of(source)).T) == pytest.approx(4 * covariance, abs=0.025)


def test_auto_takes_it_for_a_dense_circuit_with_a_constant_qubit():
    matrix = parameters(220, (0.8, 0.4), (0.02, 0.015))
    matrix[7], matrix[:, 7] = 0, 0
    sampler = Sampler(iqp_source(matrix))
    assert sampler.model.method == NAME and sampler.check().passed
    assert not sampler.sample(2000, seed=1).bits[:, 7].any()


def test_a_trained_model_passes_with_no_pair_far_off():
    sampler = Sampler(iqp_source(np.load(data_file("iqp/dwave_484.npy"))))
    assert sampler.model.method == NAME and sampler.check().passed
    assert max(one.gap for one in method.computed_figures(sampler.model)) < 0.03


def test_other_circuits_are_refused_with_the_reason():
    with pytest.raises(InputError, match="This is QAOA at p = 1"):
        Sampler(CircuitSource(qaoa_circuit([(0, 1)], 0.3, 0.2)), NAME)
    with pytest.raises(InputError, match="not between gates"):
        Sampler(CircuitSource(iqp_circuit({(0, 1): 0.3}), noise=(0.01, 0.01)), NAME)


def test_a_model_whose_indices_do_not_fit_is_refused():
    payload = model_of(method.AngleMixture().example()).payload
    with pytest.raises(InputError, match="do not fit"):
        attrs.evolve(payload, term_qubits=payload.term_qubits + 6)
