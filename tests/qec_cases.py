"""Generated error-correction experiments, with leakage and bursts that no error model can hold."""

import numpy as np
import pymatching
import stim

NOISES = (
    "after_clifford_depolarization",
    "before_round_data_depolarization",
    "before_measure_flip_probability",
    "after_reset_flip_probability",
)


def memory(distance, rounds, p, task="surface_code:rotated_memory_z"):
    return stim.Circuit.generated(
        task, distance=distance, rounds=rounds, **dict.fromkeys(NOISES, p)
    )


def model_of(circuit):
    return circuit.detector_error_model(decompose_errors=True, ignore_decomposition_failures=True)


def drawn(dem, n_shots, seed=0):
    return np.hstack(dem.compile_sampler(seed=seed).sample(n_shots)[:2]).view(np.uint8)


def failures(dem, shots, correlated=False):
    """The fraction of the shots in which matching on `dem` gets an observable wrong."""
    events, observables = np.hsplit(shots, [dem.num_detectors])
    options = {"enable_correlations": correlated}
    decoder = pymatching.Matching.from_detector_error_model(dem, **options)
    return (decoder.decode_batch(events.copy(), **options) != observables).any(axis=1).mean()


def misjudged(dem, seed=0):
    """The model with each probability off by a factor of up to 2."""
    generator, result = np.random.default_rng(seed), stim.DetectorErrorModel()
    for line in dem.flattened():
        if line.type == "error":
            factor = 2 ** generator.uniform(-1, 1)
            result.append("error", line.args_copy()[0] * factor, line.targets_copy())
        else:
            result.append(line)
    return result


def with_each_round(circuit, line):
    """The circuit with one more instruction before each round."""
    lines = str(circuit.flattened()).splitlines()
    first = next(one for one in lines if one.startswith("DEPOLARIZE1"))
    return stim.Circuit("\n".join(f"{line}\n{one}" if one == first else one for one in lines))


def depolarised(circuit, n_shots, hit, seed=0):
    """Stim's simulation of `memory`, with the data qubits `hit(round, positions, generator)`,
    as qubits × shots, fully depolarised before each round."""
    generator, lines = np.random.default_rng(seed), list(circuit.flattened())
    marker = next(line for line in lines if line.name == "DEPOLARIZE1")
    data, where = (
        [target.value for target in marker.targets_copy()],
        circuit.get_final_qubit_coordinates(),
    )
    positions, round_ = np.array([where[qubit] for qubit in data]), 0
    simulator = stim.FlipSimulator(batch_size=n_shots, num_qubits=circuit.num_qubits, seed=seed)
    for line in lines:
        if line == marker:
            mask = np.zeros((circuit.num_qubits, n_shots), bool)
            mask[data], round_ = hit(round_, positions, generator), round_ + 1
            for pauli in "XZ":
                simulator.broadcast_pauli_errors(pauli=pauli, mask=mask, p=0.5)
        simulator.do(line)
    flips = np.vstack([simulator.get_detector_flips(), simulator.get_observable_flips()])
    return np.ascontiguousarray(flips.T).view(np.uint8)


def leaking(circuit, n_shots, rate, lifetime, seed=0):
    """Each data qubit leaks at this rate a round, and is depolarised for a geometric time."""
    leaked = False

    def hit(round_, positions, generator):
        nonlocal leaked
        draws = generator.random((len(positions), n_shots), np.float32)
        leaked = draws < np.where(leaked, 1 - 1 / lifetime, rate)
        return leaked

    return depolarised(circuit, n_shots, hit, seed)


def struck(circuit, n_shots, n_rounds, fraction, radius, seed=0):
    """In this fraction of the shots, a random patch is depolarised for a round."""

    def hit(round_, positions, generator):
        inside = np.linalg.norm(positions[:, None] - positions, axis=2) < radius
        centres = generator.integers(len(positions), size=n_shots)
        return inside[:, centres] & (generator.random(n_shots) < fraction / n_rounds)

    return depolarised(circuit, n_shots, hit, seed)
