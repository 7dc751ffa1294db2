"""`auto` on dense IQP circuits: accuracy on two trained models, speed, and the time to start.

With --picture FILE, draw the figure of the tutorial instead.
"""

import argparse
import itertools

import numpy as np
from common import data_file, report, report_rate, shots_per_second, timed, yardstick

import cumsample
from cumsample.adapters.circuits import CircuitSource, iqp_circuit, iqp_source

N_SHOTS = 1 << 19


def trained(name):
    return iqp_source(np.load(data_file(f"iqp/{name}.npy")))


def exact_covariance(source):
    pairs = np.triu_indices(source.n_bits, 1)
    covariance = np.diag(1 - source.moments(np.arange(source.n_bits)[:, None]) ** 2)
    covariance[pairs] = covariance[pairs[::-1]] = source.cumulants(np.transpose(pairs))
    return covariance


def neighbours(source, size):
    """Each qubit with some of the six that are most strongly coupled to it."""
    couplings = np.abs(source.form.pair_sums(source.form.flat.angles))
    nearest = np.argsort(-couplings, axis=1)[:, :6]
    rows = [
        (qubit, *others)
        for qubit in range(source.n_bits)
        for others in itertools.combinations(nearest[qubit], size - 1)
    ]
    return np.unique(np.sort(rows), axis=0)


def measured(sampler, triples, n_shots):
    """The covariance of the spins in some shots, and the cumulants of some triples."""
    bits = sampler.sample(n_shots, seed=1).bits
    means = (1 - 2 * bits.mean(axis=0)).astype(np.float32)
    covariance, third = 0.0, 0.0
    for some in np.array_split(bits, n_shots // 1024):
        centred = np.ascontiguousarray((1 - 2 * some.astype(np.float32) - means).T)
        covariance += (centred @ centred.T).astype(np.float64)
        third += np.einsum("ts,ts,ts->t", *centred[triples.T]).astype(np.float64)
    return covariance / n_shots, third / n_shots


def slope(found, true):
    return f"{found @ true / (true @ true):.3f}"


def accuracy(name):
    source = trained(name)
    sampler, seconds = timed(cumsample.Sampler, source)
    verdict = "passed" if sampler.check().passed else "failed"
    report(f"{name}: method, check", f"{sampler.model.method}, {verdict}, in {seconds:.1f} s")
    triples, true = neighbours(source, 3), exact_covariance(source)
    found, third = measured(sampler, triples, N_SHOTS)
    every, near = np.triu_indices(source.n_bits, 1), tuple(neighbours(source, 2).T)
    for what, figure, must in (
        ("all pairs", slope(found[every], true[every]), 0.02),
        ("neighbours", slope(found[near], true[near]), 0.04),
        ("triples of neighbours", slope(third, source.cumulants(triples)), 0.05),
    ):
        report(f"{name}: slope over {what}", figure, f"1 ± {must}", "1 ± 0.01")
    errors = np.abs(found - true) / np.sqrt(np.outer(true.diagonal(), true.diagonal()))
    report(f"{name}: largest error of a correlation", f"{errors[every].max():.3f}", "", "0.05")
    report_rate(f"{name}: shots", shots_per_second(sampler, 0.4))


def speed():
    generator = np.random.default_rng(0)
    matrix = np.triu(generator.normal(0.015, 0.01, (1000, 1000)), 1)
    matrix += np.diag(generator.uniform(0, np.pi / 2, 1000))
    # The first sampler imports and compiles.
    cumsample.Sampler(CircuitSource(iqp_circuit(matrix[:250, :250])))
    circuit, seconds = timed(iqp_circuit, matrix)
    report("Building the circuit of 1,000 qubits, all pairs coupled", f"{seconds:.1f} s")
    for what, read, given in (("circuit", CircuitSource, circuit), ("matrix", iqp_source, matrix)):
        source, reading = timed(read, given)
        sampler, checking = timed(cumsample.Sampler, source)
        assert sampler.check().passed
        figure = f"{reading:.1f} + {checking:.1f} s = {(reading + checking) * yardstick():,.0f}/Y s"
        report(f"From the {what} to a checked sampler", figure, "8,000/Y s", "2,000/Y s")
    report_rate("Shots of 1,000 qubits", shots_per_second(sampler, 0.8), 200, 1000)


def picture(path):
    import matplotlib.pyplot as plt

    source = trained("genomic_805")
    bits = cumsample.Sampler(source).sample(100_000, seed=1).bits
    true, pairs = exact_covariance(source), np.triu_indices(source.n_bits, 1)
    true /= np.sqrt(np.outer(true.diagonal(), true.diagonal()))
    _, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), width_ratios=[2, 1], layout="tight")
    left.imshow(bits[:60, :200], cmap="Greys", aspect="auto", interpolation="nearest")
    left.set(xlabel="site (the first 200 of 805)", ylabel="genome")
    right.axline((0, 0), slope=1, color="grey", linewidth=0.5)
    right.plot(true[pairs], np.corrcoef(bits.T, dtype=np.float32)[pairs], ".", markersize=1.5)
    right.set(xlabel="exact correlation", ylabel="in 100,000 genomes", aspect="equal")
    plt.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", metavar="FILE")
    parser.add_argument("--only", choices=["accuracy", "speed"])
    arguments = parser.parse_args()
    if arguments.picture:
        picture(arguments.picture)
    else:
        yardstick()
        for name in ("dwave_484", "genomic_805") if arguments.only != "speed" else ():
            accuracy(name)
        if arguments.only != "accuracy":
            speed()
