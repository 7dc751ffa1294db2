"""Chain-rule sampling beside The Walrus and Piquasso (`pip install piquasso`), in one run.

python benchmarks/chain_peers.py [SECONDS]

A peer runs as one single-threaded process on each core, and with its own threads. The quicker
counts. All are timed once compiled, and the peers may drop the shots with the most photons.
"""

import functools
import multiprocessing
import sys
import time

import numba
import numpy as np
from common import report, report_rate, shots_per_second
from gaussian_states import borealis
from photon_chain import planted
from threadpoolctl import threadpool_limits

import cumsample
from cumsample._utils.parallel import thread_count


def walrus_clicks(cov):
    from thewalrus.samples import torontonian_sample_state

    return len(torontonian_sample_state(cov, 1, max_photons=18))


def walrus_counts(cov):
    """The cutoffs lose about 2% of the probability, as our bound does."""
    from thewalrus.samples import hafnian_sample_state

    return len(hafnian_sample_state(cov, 1, cutoff=6, max_photons=15))


def piquasso(cov, measurement, most_photons, cutoff):
    """It has no cutoff on the total, so a shot is stopped at `most_photons`, and counted."""
    import piquasso as pq

    class Connector(pq.NumpyConnector):
        def loop_hafnian_batch(self, matrix, diagonal, found, cutoff):
            if found.sum() > most_photons:
                return np.eye(1, cutoff)[0]
            return super().loop_hafnian_batch(matrix, diagonal, found, cutoff)

    config = pq.Config(measurement_cutoff=cutoff, validate=False)
    simulator = pq.GaussianSimulator(len(cov) // 2, config, Connector())
    state = simulator.create_initial_state()
    state.xxpp_covariance_matrix = 2 * cov
    program = pq.Program([getattr(pq, measurement)()])
    return len(simulator.execute(program, shots=20, initial_state=state).samples)


def piquasso_clicks(cov):
    """The alternative, `use_torontonian`, can take minutes for one shot of many photons."""
    return piquasso(cov, "ThresholdMeasurement", 24, 5)


def piquasso_counts(cov):
    return piquasso(cov, "ParticleNumberMeasurement", 15, 7)


def rate_of_one(draw, cov, seconds, threads):
    numba.set_num_threads(threads)
    with threadpool_limits(1, "blas"):
        start, count = time.perf_counter(), draw(cov)
        while time.perf_counter() - start < seconds:
            count += draw(cov)
    return count / (time.perf_counter() - start)


def peer_rates(pool, draw, cov, seconds):
    cores, run = thread_count(), functools.partial(rate_of_one, draw, cov)
    pool.starmap(run, [(0, 1)] * cores, 1)
    apart = sum(pool.starmap(run, [(seconds, 1)] * cores, 1))
    return apart, pool.apply(run, (seconds / 3, cores))


def main(seconds=6.0):
    jobs = [
        ("planted graph", planted(), 0.03, (walrus_clicks, piquasso_clicks), ("500×", "3,000×")),
        ("M16", borealis("M16"), 0.02, (walrus_counts, piquasso_counts), ("300×", "3,000×")),
    ]
    with multiprocessing.get_context("spawn").Pool(thread_count()) as pool:
        for name, source, bound, peers, targets in jobs:
            sampler = cumsample.Sampler(source, bound=bound)
            full = sampler.sample(20_000, seed=1).clipped_share
            ours = shots_per_second(sampler, seconds / 12)
            report_rate(f"{name}, bound {bound}: order {sampler.order}, {full:.1%} full", ours)
            for draw in peers:
                rates = peer_rates(pool, draw, source.state.cov, seconds)
                found = "{:.0f}/s in processes, {:.0f}/s in threads".format(*rates)
                report(draw.__name__, f"{found}: {ours / max(rates):,.0f}×", *targets)
                targets = ()


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
