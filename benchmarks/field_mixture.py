"""The field mixture on Jiuzhang 2.0, Borealis and generated states of up to 8,176 modes.

speed     shots a second with `auto`, and the time and memory of preparing
accuracy  slopes and the total, against the exact cumulants; Borealis's hardware too
parts     where a shot's time goes at order 2, beside each part's ceiling
walrus    photon counts of four displaced, lossy modes against The Walrus's probabilities
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from common import data_file, jiuzhang, report, report_rate, shots_in, timed, yardstick
from delay_lines import like_jiuzhang_4
from scipy import stats
from threadpoolctl import threadpool_limits

import cumsample
from cumsample.adapters.gbs import GaussianSource
from cumsample.adapters.gbs.validation import read_published
from cumsample.validation import full_slope, validate


def borealis(name):
    real, imaginary, r = (
        np.loadtxt(data_file(f"borealis/{name}/{file}.csv"), delimiter=",")
        for file in ("matrix_re", "matrix_im", "squeezing")
    )
    matrix = real + 1j * imaginary
    return GaussianSource.from_experiment(r, matrix, paired=False, rows="outputs", resolving=True)


def delay_lines(**options):
    return GaussianSource.from_experiment(*like_jiuzhang_4(**options), paired=False)


def time_bins(**options):
    """Jiuzhang 3.0's size and photon number, with eight uneven bins at each output."""
    state = GaussianSource.random(144, 50, photons=0.8, transmission=0.43).state
    generator = np.random.default_rng(0)
    bins = np.sqrt(generator.dirichlet([20] * 8, 144)) * np.exp(7j * generator.random((144, 8)))
    matrix = (state.amplitudes.T[:, :, None] * bins).reshape(50, -1)
    squeezing = np.log(state.inputs[50:]) / 2
    return GaussianSource.from_experiment(squeezing, matrix, paired=False, **options)


# How to make it; the shots; for each order of slope, the most detectors; the targets in Y.
STATES = {
    "P65-5": (lambda: jiuzhang("P65-5"), 2_000_000, (144, 144, 72, 144), (4400, 9000)),
    "P65-2": (lambda: jiuzhang("P65-2"), 1_000_000, (144, 144), (82, 200)),
    "1.0": (lambda: jiuzhang("1.0"), 1_000_000, (100, 100, 72), ()),
    "1152": (time_bins, 500_000, (1152, 400), (2000, 3000)),
    "1152-0.92": (lambda: time_bins(indistinguishability=0.92), 200_000, (1152,), (1200, 2200)),
    "8176": (delay_lines, 100_000, (2000,), (70, 140)),
    "8176-uneven": (lambda: delay_lines(uneven=True), 40_000, (2000,), (70, 140)),
    "M216": (lambda: borealis("M216"), 1_000_000, (216, 216), (300, 1200)),
    "M72": (lambda: borealis("M72"), 1_500_000, (72, 72), (50,)),
}
SHOTS_AT_ORDER_5 = 400_000
# Counted in the kernel, with a division or a square root as one.
OPERATIONS_A_NORMAL, OPERATIONS_A_SITE = 35, 50


def rate_of(sampler, seconds=0.3):
    count = shots_in(sampler, seconds)
    return count / min(timed(sampler.sample, count, seed=1)[1] for _ in range(7))


def speed(name, method, order, scale):
    yardstick()
    sampler, seconds = timed(lambda: cumsample.Sampler(STATES[name][0](), method, order))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    label = f"{name}, {sampler.method} {sampler.order} (set-up {seconds:.1f} s, {peak:.1f} GB)"
    report_rate(label, rate := rate_of(sampler), *STATES[name][3])
    if name == "P65-5":
        with tempfile.TemporaryDirectory() as folder:
            count = int(2 * rate)
            seconds = timed(sampler.sample_to_file, Path(folder, "shots.b8"), count, seed=1)[1]
        report_rate("The same, to a .b8 file", count / seconds)


def distance_of_total(source, totals):
    """The total variation distance from the distribution of the total count."""
    excess = np.linalg.eigvalsh(source.state.cov) / 2 - 0.5
    lost = 1 - np.exp(2j * np.pi * np.arange(1024) / 1024)
    pmf = np.fft.fft(np.prod((1 + np.outer(lost, excess)) ** -0.5, axis=1)).real / 1024
    return abs(np.bincount(totals, minlength=1024) / len(totals) - pmf).sum() / 2


def accuracy(name, method, order, scale):
    make, n_shots, widths, _ = STATES[name]
    source = make()
    result = cumsample.Sampler(source, method, order).sample(int(scale * n_shots), seed=1)
    outcomes, (mean, variance) = result.outcomes, source.total_moments()
    totals, cells = outcomes.sum(axis=1, dtype=np.int64), []
    for size, width in enumerate(widths, start=2):
        chosen = np.sort(np.random.default_rng(0).permutation(source.n_bits)[:width])
        part = GaussianSource.from_state(source.state.of_detectors(chosen))
        shots = outcomes[: SHOTS_AT_ORDER_5 if size == 5 else None].take(chosen, axis=1)
        cells.append(full_slope(part, shots, size))
    if source.has_counts:
        cells.append(f"distance at 10⁶ shots {distance_of_total(source, totals[:1_000_000]):.4f}")
    total = f"mean {totals.mean() / mean:.4f}, variance {totals.var() / variance:.4f}"
    heading = f"{name} | {result.method} {result.order} | {len(totals):,} shots | {total}"
    print(f"| {heading} | {' | '.join(map(str, cells))} | {result.caveats} |", flush=True)
    if source.has_counts:
        found = validate(source, {"hardware": read_published(data_file(f"borealis/{name}"))})
        for test in (result for result in found.results if result.status):
            report(f"{name}'s hardware: {test.test}", test.estimate, f"{test.ideal:.5g}")


def parts(name, method, order, scale):
    """On one thread. Each part is the time saved by leaving it out, and its ceiling is its
    arithmetic at BLAS's best rate.
    """
    from cumsample._utils.uniforms import shot_uniforms
    from cumsample.adapters.gbs._methods.field_mixture.cpu.kernel import make_kernel

    model = STATES[name][0]().model("field-mixture", 2)
    kernel = make_kernel(model)
    weights, tiles, constants, sizes, *rest = whole = kernel._constants
    products_only = tiles * [1, 1, 1, 1, 1, 1, 0]
    count = kernel.shots_per_call

    def nanoseconds(job, per):
        best = np.inf
        for _ in range(25):
            start = time.thread_time()
            job()
            best = min(best, time.thread_time() - start)
        return 1e9 * best / per

    def with_only(*given):
        kernel._constants = given
        return nanoseconds(lambda: kernel.shots(1, 0, count, model.n_uniforms), count)

    times = [
        with_only(weights, tiles[:0], constants, (sizes[0], 0, 0, sizes[3]), *rest),
        with_only(weights, tiles[:0], constants, sizes, *rest),
        with_only(weights, products_only, constants, sizes, *rest),
        with_only(*whole),
    ]
    matrix = np.ones((1024, 1024), np.float32)
    with threadpool_limits(1):
        each = nanoseconds(lambda: matrix @ matrix, len(matrix) ** 3)
    plain = nanoseconds(lambda: shot_uniforms(1, 0, count, model.n_uniforms), count)
    bits = kernel.shots(1, 0, count, model.n_uniforms)[0]
    packing = nanoseconds(lambda: np.packbits(bits, axis=1, bitorder="little"), count)
    ceilings = {
        "uniforms and output, against NumPy's uniforms": plain,
        "normals": each * OPERATIONS_A_NORMAL * sizes[1],
        f"{len(weights):,} multiply-adds": each * len(weights),
        "sites": each * OPERATIONS_A_SITE * sizes[0],
        "packing, against a copy": nanoseconds(bits.copy, count),
    }
    spent = [*np.diff(times, prepend=0), packing]
    for (label, ceiling), own in zip(ceilings.items(), spent, strict=True):
        report(f"{name}: {label}", f"{own:.0f} ns a shot", f"ceiling {ceiling:.0f}")


def walrus(name, method, order, scale):
    from thewalrus.quantum import density_matrix

    cov = GaussianSource.random(4, 2, squeezing=0.8, transmission=0.4).state.cov
    means = np.random.default_rng(0).normal(0, 0.6, 8)
    pmf = np.einsum("aabbccdd->abcd", density_matrix(means, cov, cutoff=6)).real.ravel()
    sampler = cumsample.Sampler(GaussianSource(cov, means, resolving=True), method, order)
    counts = sampler.sample(200_000, seed=1).outcomes
    inside = np.ravel_multi_index(counts[counts.max(axis=1) < 6].T, (6,) * 4)
    common = pmf * len(counts) > 5
    cells = (np.bincount(inside, minlength=len(pmf))[common], pmf[common] * len(counts))
    p_value = stats.chisquare(*(np.append(x, len(counts) - x.sum()) for x in cells)).pvalue
    report(f"4 modes, {sampler.method} {sampler.order}: χ²", f"p = {p_value:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=["speed", "accuracy", "parts", "walrus"])
    parser.add_argument("states", nargs="*", default=list(STATES))
    parser.add_argument("--method", default="auto")
    parser.add_argument("--order", type=int)
    parser.add_argument("--scale", type=float, default=1, help="a factor on the shots")
    given = parser.parse_args()
    for state in [None] if given.part == "walrus" else given.states:
        globals()[given.part](state, given.method, given.order, given.scale)
