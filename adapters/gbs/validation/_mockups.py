"""The classical mock-ups that boson samplers are compared with."""

from collections.abc import Iterator

import attrs
import numpy as np

from cumsample import LimitError
from cumsample.formats import ShotStream
from cumsample.toolkit import (
    Array,
    Bits,
    Floats,
    one_of,
    ordered_map,
    require_memory,
    using_threads,
    whole_number,
)

from .._source import GaussianSource
from .._state.gaussian import GaussianState
from ._amplitudes import PositiveP, checked_gaussian

MOCKUPS = ("squashed", "thermal", "independent")
_SHOTS_PER_STEP = 1 << 10


def rival_source(source: GaussianSource, name: str) -> GaussianSource:
    """The classical state of a mock-up model.

    "thermal" replaces each squeezed input by thermal light of the same brightness. "squashed" is
    as bright too, with the noise of vacuum in the squeezed quadrature. "independent" has the true
    click rates or mean counts, and no correlation. Each keeps the source's detectors.
    """
    state = checked_gaussian(source).state
    if one_of(name, "rival", MOCKUPS) == "independent":
        # Thermal light of n photons has the variance 2n + 1.
        variances, alone = np.tile(2 * _thermal_photons(source) + 1, 2), np.arange(source.n_bits)
        groups = tuple((mode,) for mode in alone.tolist())
        apart = GaussianState(variances, 0 * variances, groups, resolving=state.resolving)
        return GaussianSource.from_state(apart)
    basis, core = state.reduced
    excess = core - np.eye(len(core))
    (xx, xp), (px, pp) = (np.hsplit(half, 2) for half in np.vsplit(excess, 2))
    # Four times ⟨a†a⟩ and ⟨aa⟩, less their means.
    number, pairs = xx + pp + 1j * (px - xp), xx - pp + 1j * (px + xp)
    pairs = _squashed(number, pairs) if name == "squashed" else 0 * pairs
    plus, minus = (number + pairs) / 2, (number - pairs) / 2
    cov = np.eye(len(excess)) + np.block([[plus.real, -minus.imag], [plus.imag, minus.real]])
    return GaussianSource.from_state(
        attrs.evolve(state, inputs=(cov + cov.T) / 2, amplitudes=basis)
    )


def _thermal_photons(source: GaussianSource) -> Floats:
    """The mean n of a thermal state with each detector's mean count, or its P(0) = 1 / (n + 1)."""
    detectors = np.arange(source.n_bits)[:, None]
    if source.has_counts:
        return source.outcome_cumulants(detectors).clip(0)
    return np.asarray(2 / (1 + source.cumulants(detectors)).clip(2e-7, 2) - 1)


def _squashed(number: Array, pairs: Array) -> Array:
    """Scaled by ⟨a†a⟩, ⟨aa⟩ has a singular value coth r for each input. Squashed light has 1."""
    brightness, modes = np.linalg.eigh(number)
    excited = brightness > 1e-10 * max(1, brightness[-1])
    roots, modes = np.sqrt(brightness[excited]), modes[:, excited]
    left, values, right = np.linalg.svd((modes / roots).conj().T @ pairs @ (modes / roots).conj())
    return np.asarray(modes * roots @ (left * values.clip(max=1) @ right) @ (modes * roots).T)


def mockup_stream(source: GaussianSource, name: str, n_shots: int, seed: int) -> ShotStream:
    """Exact shots of a mock-up, drawn as they are read."""
    n_shots, seed = whole_number(n_shots, "The number of shots"), whole_number(seed, "The seed")
    with using_threads():
        rival = rival_source(source, name)
        light = None if name == "independent" else PositiveP(rival.state)

    def draw(first: int) -> tuple[Bits, None]:
        generator = np.random.default_rng([seed, 8, MOCKUPS.index(name), first])
        if light is None:
            photons = generator.exponential(rival.state.photons, (_SHOTS_PER_STEP, rival.n_bits))
        else:
            photons = light.photons(_SHOTS_PER_STEP, generator).real.T.clip(0)
        if not source.has_counts:
            shots: Array = generator.random(photons.shape) >= np.exp(-photons)
        elif (shots := generator.poisson(photons)).max() > 255:
            raise LimitError(
                f"The {name} mock-up gave {shots.max():,} photons, and a shot holds at most 255. "
                "Leave out the mock-ups, or lower the mean photon number."
            )
        return shots[: n_shots - first].astype(np.uint8, order="C"), None

    def read() -> Iterator[tuple[Bits, None]]:
        return ordered_map(draw, range(0, n_shots, _SHOTS_PER_STEP))

    return ShotStream(source.n_bits, read, n_shots, name, has_counts=source.has_counts)


def sample_rival(source: GaussianSource, name: str, n_shots: int, seed: int = 0) -> Bits:
    """Exact shots of "squashed", "thermal" or "independent", as shots × bits or counts."""
    stream = mockup_stream(source, name, n_shots, seed)
    job = f"Holding {stream.n_shots:,} shots"
    require_memory(2 * stream.n_shots * stream.n_bits, job, "Draw fewer.")
    with using_threads():
        return np.concatenate([np.zeros((0, stream.n_bits), np.uint8), *stream.batches()])
