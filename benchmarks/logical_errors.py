"""The faults method against held-out shots. It needs the `benchmarks` extra.

A logical error rate is that of a decoder which is built from the circuit's own error model.

python benchmarks/logical_errors.py [headline] [sycamore] [without_prior] [leakage] [codes] [speed]
"""

import resource
import sys
import tempfile
from pathlib import Path

import numpy as np
import stim
from common import data_file, report, shots_per_second, timed, yardstick

from cumsample import Sampler
from cumsample.adapters.empirical import EmpiricalSource, detector_error_model, extended_model
from cumsample.formats import read_shots

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from qec_cases import drawn, failures, leaking, memory, misjudged, model_of

SYCAMORE_RUNS = [(3, 5), (5, 5), (3, 21), (5, 11)]
DECODERS = {"plain": False, "correlated": True}


def compared(ours, right):
    return f"{ours:.3g} against {right:.3g}: {ours / right - 1:+.1%}"


def sycamore_run(distance, rounds):
    stem = f"surface-code/d{distance}_r{rounds:02}"
    dem = stim.DetectorErrorModel.from_file(data_file(f"{stem}.dem"))
    events = read_shots(data_file(f"{stem}_{dem.num_detectors}bits.b8"), dem.num_detectors)
    return dem, np.hstack([events, read_shots(data_file(f"{stem}_observable.01"))])


def late_pairs(dem, shots):
    """The summed covariance at lags of 2 to 5 rounds: of a stabiliser with itself, and of all."""
    where = np.array(list(dem.get_detector_coordinates().values()))
    lags, covariance = where[:, 2] - where[:, 2, None], np.cov(shots[:, :-1].T, dtype=np.float32)
    late, same = (lags >= 2) & (lags <= 5), (where[:, None, :2] == where[:, :2]).all(axis=2)
    return covariance[late & same].sum(), covariance[late].sum()


def sycamore(runs=SYCAMORE_RUNS, has_prior=True):
    """Every other shot is fitted, and the rest are held out."""
    for distance, rounds in runs:
        dem, shots = sycamore_run(distance, rounds)
        what, held_out = f"Sycamore, distance {distance}, {rounds} rounds", shots[1::2]
        sampler = Sampler(
            EmpiricalSource(shots[::2], observables=1, prior=dem if has_prior else None)
        )
        ours, exported = sampler.sample(100_000, seed=1).bits, detector_error_model(sampler)
        report(f"{what}: warnings", len(sampler.model.caveats))
        for name, flag in DECODERS.items():
            right = failures(dem, held_out, flag)
            report(
                f"{what}: {name} matching", compared(failures(dem, ours, flag), right), "5%", "2%"
            )
            report(
                f"{what}: {name}, with the exported model",
                compared(failures(exported, held_out, flag), right),
                "0%",
                "−5%",
            )
        variances = (bits[:, :-1].sum(axis=1).var() for bits in (ours, held_out))
        report(f"{what}: variance of the events", compared(*variances), "10%", "3%")
        for name, *sums in zip(
            ("one stabiliser", "all"), late_pairs(dem, ours), late_pairs(dem, held_out), strict=True
        ):
            report(f"{what}: pairs at lags 2 to 5, {name}", compared(*sums), "10%", "3%")
        if has_prior and rounds > 5:
            dem, shots = sycamore_run(distance, 5)
            ours = Sampler(extended_model(sampler, dem)).sample(100_000, seed=1).bits
            report(
                f"{what}: carried to 5 rounds",
                compared(failures(dem, ours), failures(dem, shots)),
                "8%",
            )


def headline():
    sycamore([(5, 11)])


def without_prior():
    sycamore(has_prior=False)


def leakage():
    """Each data qubit leaks at 0.001 a round, for 5 rounds on average."""
    fitted = Sampler(
        EmpiricalSource(
            leaking(memory(5, 12, 0.001), 100_000, 0.001, 5), prior=memory(5, 12, 0.001)
        )
    )
    for rounds in (12, 24):
        circuit = memory(5, rounds, 0.001)
        dem, sampler = model_of(circuit), Sampler(extended_model(fitted, circuit))
        ours = np.mean([failures(dem, sampler.sample(100_000, seed=k).bits) for k in range(5)])
        right = np.mean(
            [failures(dem, leaking(circuit, 100_000, 0.001, 5, k + 1)) for k in range(5)]
        )
        report(
            f"Leaking distance 5, fitted at 12 rounds, at {rounds}",
            compared(ours, right),
            "× 1.5",
            "15%",
        )


def bicycle_code(p, rounds=3):
    """The [[72, 12, 6]] bivariate bicycle code's Z checks, with data and measurement errors."""
    from ldpc.mod2 import nullspace, rank

    shift, same = np.roll(np.eye(6, dtype=int), 1, axis=1), np.eye(6, dtype=int)
    x, y = np.kron(shift, same), np.kron(same, shift)
    a, b = x @ x @ x + y + y @ y, y @ y @ y + x + x @ x
    checks, logicals = np.hstack([b.T, a.T]), []
    for row in nullspace(np.hstack([a, b])).toarray():
        if rank(np.vstack([checks, *logicals, row])) > 30 + len(logicals):
            logicals.append(row)
    lines = [f"detector({k % 36}, {k // 36}) D{k}" for k in range(36 * (rounds + 1))]
    for start in range(0, 36 * rounds + 1, 36):
        for own, flips in zip(checks.T, np.transpose(logicals), strict=True):
            targets = [f"D{start + k}" for k in np.flatnonzero(own)]
            lines.append(
                f"error({p}) " + " ".join(targets + [f"L{k}" for k in np.flatnonzero(flips)])
            )
        lines += [
            f"error({p}) D{start + k} D{start + 36 + k}" for k in range(36) if start < 36 * rounds
        ]
    return stim.DetectorErrorModel("\n".join(lines))


def ordered_statistics_failures(dem, shots):
    from ldpc import BpOsdDecoder
    from ldpc.ckt_noise.dem_matrices import detector_error_model_to_check_matrices

    parts = detector_error_model_to_check_matrices(dem, allow_undecomposed_hyperedges=True)
    decoder = BpOsdDecoder(parts.check_matrix, error_channel=list(parts.priors), max_iter=20)
    events, flips = np.hsplit(shots, [dem.num_detectors])
    events, places = np.unique(events, axis=0, return_inverse=True)
    found = np.array([parts.observables_matrix @ decoder.decode(row) % 2 for row in events])
    return (found[places.ravel()] != flips).any(axis=1).mean()


def codes():
    """The prior's probabilities are each off by a factor of up to 2."""
    cases = {
        "Colour code, distance 3": (
            memory(3, 4, 0.004, "color_code:memory_xyz").detector_error_model(),
            50_000,
        ),
        "Colour code, distance 5": (
            memory(5, 3, 0.004, "color_code:memory_xyz").detector_error_model(),
            10_000,
        ),
        "Bivariate bicycle code": (bicycle_code(0.025), 10_000),
    }
    for what, (dem, n_shots) in cases.items():
        sampler = Sampler(EmpiricalSource(drawn(dem, 50_000), prior=misjudged(dem)))
        both = sampler.sample(n_shots, seed=1).bits, drawn(dem, n_shots, seed=1)
        rates = (ordered_statistics_failures(dem, shots) for shots in both)
        report(
            f"{what}, BP-OSD", compared(*rates) + ", warned" * bool(sampler.model.caveats), "15%"
        )


def speed():
    Sampler(
        EmpiricalSource(drawn(model_of(memory(3, 5, 0.005)), 5000), prior=memory(3, 5, 0.005))
    )  # Compiles.
    circuit, what = memory(7, 250, 0.001), "Distance 7, 250 rounds"
    theirs = circuit.compile_detector_sampler(seed=0)
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/shots.b8"
        theirs.sample_write(50_000, filepath=path, format="b8", append_observables=True)
        sampler, seconds = timed(
            lambda: Sampler(EmpiricalSource(path, observables=1, prior=circuit))
        )
    memory_used = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    report(
        f"{what}: fit of 50,000 shots",
        f"{seconds:.0f} s = {seconds * yardstick():,.0f}/Y s, {memory_used:.1f} GB",
        "20,000/Y s, 4 GB",
    )
    ours = shots_per_second(Sampler(sampler.model, threads=1), seconds=0.3)
    samplers = theirs, circuit.detector_error_model().compile_sampler()
    best = 20_000 / min(timed(one.sample, 20_000, bit_packed=True)[1] for one in samplers * 2)
    report(
        f"{what}: one core, against Stim's faster sampler",
        f"{ours:,.0f}/s = {ours / best:.1f}×",
        "1×",
        "3×",
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, sycamore, without_prior, leakage, codes)}
    for name in sys.argv[1:] or parts:
        (parts | {"headline": headline})[name]()
