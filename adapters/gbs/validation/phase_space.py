"""The clicks of two groups of detectors, estimated in phase space.

Given the amplitudes of `Light`, detectors click independently, with complex "probabilities". The
mean over amplitudes of the resulting distribution is the true one (Drummond et al., Phys. Rev. A
105, 012427). Each draw gives its generating function at roots of unity, and one FFT the law.
"""

import attrs
import numpy as np

from cumsample import cumulants
from cumsample.toolkit import Array, Floats, Indices, ordered_map, progress_bar, require_memory
from cumsample.toolkit.jit import compiled
from cumsample.validation.toolkit import true_moments

from .._source import GaussianSource
from .fine_structure import Probes
from .light import Light

BATCHES, _DRAWS_PER_STEP, _PILOT_DRAWS = 64, 128, 32
#: A lone group of more detectors is followed only on its likely totals and its low frequencies.
WIDE = 400
_NEGLIGIBLE = 1e-7


@attrs.frozen(eq=False)
class Sampled:
    """Each batch's estimate of the joint law, as batches × totals × totals.

    A bias is the distance that the draws are known to miss: of the sum's law, and of the joint.
    """

    batches: Floats
    n_draws: int
    total_bias: float
    joint_bias: float


def sample_clicks(
    source: GaussianSource, first: Indices, second: Indices, draws: int, seed: int
) -> Sampled:
    """From about `draws` draws. `source` has just the two groups' detectors, in that order."""
    shape = len(first) + 1, len(second) + 1
    job = f"The distribution of the clicks of {sum(shape) - 2:,} detectors"
    require_memory(48 * BATCHES * shape[0] * shape[1], job, "Use one group, or smaller ones.")
    light, steps = Light(source.state), -(-draws // (BATCHES * _DRAWS_PER_STEP))
    mean, variance = source.total_moments() or true_moments(source, cumulants(source, 2))
    assert variance is not None
    totals, frequencies = [np.arange(n) for n in shape], [np.arange(n) for n in shape]
    if len(first) > WIDE and not len(second):
        totals[0], frequencies[0] = _needed(light, len(first), mean, variance, seed)
    lengths = [len(values) for values in totals]
    points = [np.exp(-2j * np.pi * k / n) for k, n in zip(frequencies, lengths, strict=True)]
    probes = Probes(source, len(first))

    def batch(index: int) -> tuple[Floats, Array]:
        generator = np.random.default_rng([seed, 7, index])
        spectrum, probed = np.zeros(lengths, np.complex128), []
        for _ in range(steps):
            photons = light.photons(_DRAWS_PER_STEP, generator)
            left, right = map(_generating, np.split(np.exp(-photons), [len(first)]), points)
            spectrum[np.ix_(*frequencies)] += left @ right.T
            probed.append(probes.in_photons(photons))
        joint = np.zeros(shape)
        joint[totals[0]] = np.fft.ifft2(spectrum).real[totals[0] % lengths[0]]
        return joint / (steps * _DRAWS_PER_STEP), np.mean(probed, axis=0)

    laws, probed = np.empty((BATCHES, *shape)), []
    with progress_bar(BATCHES, "true clicks") as advance:
        for index, (law, values) in enumerate(ordered_map(batch, range(BATCHES))):
            laws[index] = law
            probed.append(values)
            advance(1)
    sums = np.add.outer(*map(np.arange, shape)).ravel()
    _control(laws.reshape(BATCHES, -1), sums - mean, variance)
    biases = probes.biases(light, np.array(probed), laws)
    return Sampled(laws, BATCHES * steps * _DRAWS_PER_STEP, *biases)


def _needed(
    light: Light, n_detectors: int, mean: float, variance: float, seed: int
) -> tuple[Indices, Indices]:
    """The totals that can occur, and the frequencies on them at which a pilot finds anything."""
    # Even the skewed total of a single squeezer passes 25 deviations less than once in 10⁸.
    reach = 25 * np.sqrt(variance) + 20
    totals = np.arange(int(max(0, mean - reach / 2)), int(min(n_detectors, mean + reach)) + 1)
    dark = np.exp(-light.photons(_PILOT_DRAWS, np.random.default_rng([seed, 7, BATCHES])))
    rising = np.arange(len(totals) // 2 + 1)
    sizes = np.abs(_generating(dark, np.exp(-2j * np.pi * rising / len(totals)))).max(axis=1)
    # A draw that is dimmer than any in the pilot reaches higher.
    kept = rising[: 3 * (np.flatnonzero(sizes > _NEGLIGIBLE)[-1] + 1) // 2]
    return totals, np.union1d(kept, -kept % len(totals))


def _control(means: Floats, deviations: Floats, variance: float) -> None:
    """The exact mean and variance of the total are known, and their noise is most of the noise."""
    controls = means @ np.stack([deviations, deviations**2 - variance], 1)
    if (controls.std(axis=0) > 1e-9).all():
        centred = controls - controls.mean(axis=0)
        means -= controls @ (np.linalg.pinv(centred, 1e-9) @ means)


def _generating(dark: Array, points: Array) -> Array:
    """Π (dark + (1 − dark) z) over the detectors, as points z × draws."""
    x, y = np.ascontiguousarray(dark.real), np.require(dark.imag, None, ["C", "W"])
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
