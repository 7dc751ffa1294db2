"""The distribution of the clicks of two groups of detectors, estimated in phase space.

Given the amplitudes of `PositiveP`, detectors click independently, with complex "probabilities".
The mean of their distribution over the amplitudes is the true one (Drummond et al., Phys. Rev. A
105, 012427). Each draw gives the generating function at roots of unity, and one FFT inverts it.
"""

import attrs
import numpy as np

from cumsample import cumulants
from cumsample.toolkit import (
    Array,
    Floats,
    Indices,
    all_subsets,
    ordered_map,
    progress_bar,
    require_memory,
)
from cumsample.toolkit.jit import compiled
from cumsample.validation.toolkit import true_moments

from .._source import GaussianSource
from ._amplitudes import PositiveP

BATCHES, _DRAWS_PER_STEP, _PILOT_DRAWS = 64, 128, 32
#: For a single group of more detectors, only the likely totals and low frequencies are computed.
WIDE = 400
_NEGLIGIBLE = 1e-7
# The parity of the total, then the sharp features of a difference between two groups.
_ANGLES = np.pi * np.array(
    [(1, 1), *((1 / n, -1 / n) for n in (1.5, 2, 3, 4, 6, 8, 12)), (1, 0), (0, 1)]
)
# Two detectors are twins if their clicks have this correlation. Finding them takes every pair.
_TWINS, _MOST_DETECTORS = 0.5, 2048


@attrs.frozen(eq=False)
class PhaseSpaceEstimate:
    """Each batch's estimate of the joint distribution, as batches × totals × totals.

    The biases are known errors, as total variation distances: of the sum, and of the pair.
    """

    batches: Floats
    n_draws: int
    total_bias: float
    joint_bias: float


def sample_clicks(
    source: GaussianSource, first: Indices, second: Indices, draws: int, seed: int
) -> PhaseSpaceEstimate:
    """From about `draws` draws. `source` has just the two groups' detectors, in that order."""
    shape = len(first) + 1, len(second) + 1
    job = f"The distribution of the clicks of {sum(shape) - 2:,} detectors"
    require_memory(48 * BATCHES * shape[0] * shape[1], job, "Use one group, or smaller ones.")
    amplitudes, steps = PositiveP(source.state), -(-draws // (BATCHES * _DRAWS_PER_STEP))
    mean, variance = source.total_moments() or true_moments(source, cumulants(source, 2))
    assert variance is not None
    totals, frequencies = [np.arange(n) for n in shape], [np.arange(n) for n in shape]
    if len(first) > WIDE and not len(second):
        totals[0], frequencies[0] = _needed_points(amplitudes, len(first), mean, variance, seed)
    lengths = [len(values) for values in totals]
    points = [np.exp(-2j * np.pi * k / n) for k, n in zip(frequencies, lengths, strict=True)]
    probes = Probes(source, len(first))

    def batch(index: int) -> tuple[Floats, Array]:
        generator = np.random.default_rng([seed, 7, index])
        spectrum, at_probes = np.zeros(lengths, np.complex128), []
        for _ in range(steps):
            photons = amplitudes.photons(_DRAWS_PER_STEP, generator)
            left, right = map(
                _generating_function, np.split(np.exp(-photons), [len(first)]), points
            )
            spectrum[np.ix_(*frequencies)] += left @ right.T
            at_probes.append(probes.in_photons(photons))
        joint = np.zeros(shape)
        joint[totals[0]] = np.fft.ifft2(spectrum).real[totals[0] % lengths[0]]
        return joint / (steps * _DRAWS_PER_STEP), np.mean(at_probes, axis=0)

    pmfs, at_probes = np.empty((BATCHES, *shape)), []
    with progress_bar(BATCHES, "true clicks") as advance:
        for index, (pmf, values) in enumerate(ordered_map(batch, range(BATCHES))):
            pmfs[index] = pmf
            at_probes.append(values)
            advance(1)
    sums = np.add.outer(*map(np.arange, shape)).ravel()
    _apply_control_variates(pmfs.reshape(BATCHES, -1), sums - mean, variance)
    biases = probes.biases(amplitudes, np.array(at_probes), pmfs)
    return PhaseSpaceEstimate(pmfs, BATCHES * steps * _DRAWS_PER_STEP, *biases)


def _needed_points(
    amplitudes: PositiveP, n_detectors: int, mean: float, variance: float, seed: int
) -> tuple[Indices, Indices]:
    """The totals that can occur, and the frequencies on them at which a pilot finds anything."""
    # Even the skewed total of a single squeezer passes 25 deviations less than once in 10⁸.
    reach = 25 * np.sqrt(variance) + 20
    totals = np.arange(int(max(0, mean - reach / 2)), int(min(n_detectors, mean + reach)) + 1)
    no_click = np.exp(-amplitudes.photons(_PILOT_DRAWS, np.random.default_rng([seed, 7, BATCHES])))
    rising = np.arange(len(totals) // 2 + 1)
    sizes = np.abs(_generating_function(no_click, np.exp(-2j * np.pi * rising / len(totals)))).max(
        axis=1
    )
    # A draw with fewer photons than any in the pilot reaches higher.
    kept = rising[: 3 * (np.flatnonzero(sizes > _NEGLIGIBLE)[-1] + 1) // 2]
    return totals, np.union1d(kept, -kept % len(totals))


def _apply_control_variates(means: Floats, deviations: Floats, variance: float) -> None:
    """Subtract the noise in the total's mean and variance, which is most of it, in place."""
    controls = means @ np.stack([deviations, deviations**2 - variance], 1)
    if (controls.std(axis=0) > 1e-9).all():
        centred = controls - controls.mean(axis=0)
        means -= controls @ (np.linalg.pinv(centred, 1e-9) @ means)


def _generating_function(no_click: Array, points: Array) -> Array:
    """Π (q + (1 − q) z) over the detectors, with q = `no_click`, as points z × draws."""
    x, y = np.ascontiguousarray(no_click.real), np.require(no_click.imag, None, ["C", "W"])
    real, imaginary = _products(x, y, points)
    return np.asarray(real + 1j * imaginary)


@compiled
def _products(x: Floats, y: Floats, points: Array) -> tuple[Floats, Floats]:
    reals, imaginaries = np.ones((len(points), x.shape[1])), np.zeros((len(points), x.shape[1]))
    for detector in range(len(x)):
        xs, ys = x[detector], y[detector]
        for point in range(len(points)):
            c, s = points[point].real, points[point].imag
            real, imaginary = reals[point], imaginaries[point]
            for draw in range(len(xs)):
                a = c + xs[draw] * (1 - c) + ys[draw] * s
                b = s + ys[draw] * (1 - c) - xs[draw] * s
                # The small term keeps a vanishing product from the slow subnormal numbers.
                u, v = real[draw], imaginary[draw]
                real[draw], imaginary[draw] = u * a + 1e-150 - v * b, u * b + v * a
    return reals, imaginaries


class Probes:
    """Points of the generating function at which an estimate is checked against known values.

    Fine structure, such as an even total, is carried by draws so rare that a run may meet none, and
    then its errors look small. The truth at these points is known exactly for photons, and nearly
    for the clicks of twin beams. The first `n_first` detectors of `source` are one group.
    """

    def __init__(self, source: GaussianSource, n_first: int) -> None:
        self._source, detectors = source, np.arange(source.n_bits)
        self._groups = (detectors >= n_first).astype(np.int64)
        self._points = np.exp(1j * _ANGLES[: None if self._groups.any() else 1])
        # A detector that nearly always clicks hides the parity of photons, but not that of clicks.
        saturated = source.cumulants(detectors[:, None]) < -0.5
        self._cells = [np.flatnonzero(2 * self._groups + saturated == cell) for cell in range(4)]
        self._weights = np.vstack([[2, 0, 2, 0], (1 - self._points).repeat(2, axis=1)])

    def in_photons(self, photons: Array) -> Array:
        """The photons' generating function at each point, averaged over some draws."""
        exponents = -self._weights @ [photons[cell].sum(axis=0) for cell in self._cells]
        return np.asarray(np.exp(exponents - (exponents.real - 100).clip(0)).mean(axis=1))

    def biases(self, amplitudes: PositiveP, at_probes: Array, pmfs: Floats) -> tuple[float, float]:
        """The bias of the total's distribution and of the joint one, from each batch's own."""
        if amplitudes.is_classical:
            return 0, 0
        bias = _discrepancy(amplitudes.exact_magnitudes(self._cells, self._weights), at_probes)
        if (expected := self._of_twins()) is not None:
            left, right = (
                z[:, None] ** np.arange(n)
                for z, n in zip(self._points.T, pmfs.shape[1:], strict=True)
            )
            found = np.einsum("pi,bij,pj->bp", left, pmfs, right, optimize=True)
            bias[1:] = np.maximum(bias[1:], _discrepancy(expected, found))
        return float(bias[:2].max()), float(bias.max())

    def _of_twins(self) -> Floats | None:
        """|Generating function| of the clicks if only twins were correlated; None without twins."""
        n_bits = self._source.n_bits
        if not 1 < n_bits <= _MOST_DETECTORS:
            return None
        table, pairs = cumulants(self._source, 2), all_subsets(n_bits, 2)
        rates, covariances = (1 - table.of_order(1)) / 2, table.of_order(2) / 4
        correlations = covariances / np.sqrt((rates * (1 - rates) + 1e-12)[pairs].prod(axis=1))
        strong: Indices = np.flatnonzero(correlations > _TWINS)
        steps = self._points[:, self._groups] - 1
        factors, free = 1 + rates * steps, np.ones(n_bits, bool)
        for place in strong[np.argsort(-correlations[strong], kind="stable")]:
            if free[pair := pairs[place]].all():
                both = factors[:, pair].prod(axis=1) + covariances[place] * steps[:, pair].prod(
                    axis=1
                )
                factors[:, pair[0]], factors[:, pair[1]], free[pair] = both, 1, False
        return None if free.all() else np.asarray(np.abs(factors).prod(axis=1))


def _discrepancy(expected: Floats, batches: Array) -> Floats:
    """The distance that the discrepancy at each point would make, beyond its noise."""
    off = np.minimum(np.abs(np.abs(batches.mean(axis=0)) - expected), expected)
    noise = np.minimum(batches.std(axis=0) / np.sqrt(len(batches)), 0.003)
    return np.asarray((off - 3 * noise).clip(0) / 2)
