"""The classical mock-ups that boson samplers are compared with."""

from collections.abc import Iterator

import attrs
import numpy as np

from cumsample import CumulantSource, InputError, LimitError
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
from cumsample.validation.toolkit import check_mockup, drawn_stream

from .._fock.source import FockSource
from .._fock.state import FockState
from .._source import GaussianSource
from .._state.gaussian import GaussianState
from ._amplitudes import PositiveP

MOCKUPS = ("squashed", "thermal", "independent", "distinguishable")
BosonSource = GaussianSource | FockSource
_SHOTS_PER_STEP = 1 << 10


def checked_boson_source(source: object) -> BosonSource:
    """`source`, if it is a boson sampler's."""
    if not isinstance(source, BosonSource):
        raise InputError(
            f"This needs a GaussianSource or a FockSource, not {type(source).__name__}."
        )
    return source


def mockups_of(source: BosonSource) -> list[str]:
    """The names of the mock-ups that this source has."""
    if isinstance(source, FockSource):
        return [name for name in MOCKUPS if name != "squashed"]
    return [n for n in MOCKUPS if n != "distinguishable" or source.state.displacements is not None]


def checked_name(name: str, source: BosonSource) -> str:
    """`name`, if this source has such a mock-up."""
    if one_of(name, "mock-up", MOCKUPS) not in (known := mockups_of(source)):
        reason = "squeezed inputs"
        if name == "distinguishable":
            reason = "the squeezing and the transmission, since a covariance names no inputs"
        raise InputError(f"The {name} mock-up needs {reason}. Choose from {', '.join(known)}.")
    return name


def rival_source(source: CumulantSource, name: str | CumulantSource) -> CumulantSource:
    """A classical mock-up of a boson sampler, with the same detectors.

    Parameters
    ----------
    source : GaussianSource or FockSource
        The experiment.
    name : {"squashed", "thermal", "independent", "distinguishable"}
        "thermal" replaces each input by a thermal state of the same mean photon number.
        "squashed" has that number too, with the noise of vacuum in the squeezed quadrature.
        "independent" has the true click rates or mean photon numbers, and no correlation.
        "distinguishable" keeps the inputs, but photons of different inputs do not interfere.

    Returns
    -------
    GaussianSource or FockSource
        The mock-up. If the source was given as a covariance matrix, its inputs are taken to be
        the eigenmodes of the output. That is the usual mock-up if the inputs can be told apart
        there, and otherwise a classical state with the same photon numbers.

    Raises
    ------
    InputError
        For "squashed" without squeezers, or "distinguishable" without known inputs.

    Examples
    --------
    >>> from cumsample.adapters.gbs import GaussianSource
    >>> from cumsample.adapters.gbs.validation import rival_source
    >>> rival_source(GaussianSource([[0.5, 0], [0, 2]]), "squashed").state.cov.round(3)
    array([[1. , 0. ],
           [0. , 1.5]])
    """
    source = checked_boson_source(source)
    if isinstance(name, CumulantSource):
        check_mockup(type(name).__name__, name, source)
        return name
    if checked_name(name, source) == "distinguishable":
        return source.with_indistinguishability(0)
    return _classical(source, name)


def _classical(source: BosonSource, name: str) -> GaussianSource:
    state = source.state
    if name == "independent":
        # A thermal state of n photons has the variance 2n + 1.
        variances, alone = np.tile(2 * _thermal_photons(source) + 1, 2), np.arange(source.n_bits)
        groups = tuple((mode,) for mode in alone.tolist())
        apart = GaussianState(
            variances, 0 * variances, groups, resolving=state.resolving, pseudo_pnr=state.pseudo_pnr
        )
        return GaussianSource.from_state(apart)
    if isinstance(state, FockState):
        variances = np.tile(2 * state.factorial_moment(1) + 1, 2)
        n_inputs, n_modes = state.amplitudes.shape
        thermal = GaussianState(
            variances,
            np.zeros(2 * n_modes),
            state.groups,
            np.ascontiguousarray(state.amplitudes.T),
            state.dark_counts,
            state.resolving,
            state.pseudo_pnr,
            displacements=np.zeros(n_inputs, np.complex128),
            indistinguishability=state.indistinguishability,
        )
        return GaussianSource.from_state(thermal)
    if state.inputs.ndim == 1:
        inputs = state.inputs.reshape(2, -1)
        if name == "squashed":
            missing = (1 - inputs).clip(0)
            inputs = (inputs + missing - missing[::-1]).clip(1)
        else:
            inputs = np.tile(inputs.mean(axis=0), 2)
        return GaussianSource.from_state(attrs.evolve(state, inputs=inputs.ravel()))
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


def _thermal_photons(source: BosonSource) -> Floats:
    """The mean n of a thermal state that gives each detector its mean outcome."""
    means, bins = (
        source.outcome_cumulants(np.arange(source.n_bits)[:, None]),
        source.state.pseudo_pnr,
    )
    if source.state.resolving:
        return means.clip(0)
    # Each bin stays silent with the probability 1 / (1 + n / bins).
    return np.asarray(bins * (1 / (1 - means / bins).clip(1e-7, 1) - 1))


def _squashed(number: Array, pairs: Array) -> Array:
    """Scaled by ⟨a†a⟩, ⟨aa⟩ has a singular value coth r for each input. Squashed inputs have 1."""
    photons, modes = np.linalg.eigh(number)
    excited = photons > 1e-10 * max(1, photons[-1])
    roots, modes = np.sqrt(photons[excited]), modes[:, excited]
    left, values, right = np.linalg.svd((modes / roots).conj().T @ pairs @ (modes / roots).conj())
    return np.asarray(modes * roots @ (left * values.clip(max=1) @ right) @ (modes * roots).T)


def mockup_stream(
    source: CumulantSource, mockup: str | CumulantSource, name: str, n_shots: int, seed: int
) -> ShotStream:
    """Shots of a mock-up, drawn as they are read. Messages call it `name`."""
    n_shots, seed = whole_number(n_shots, "The number of shots"), whole_number(seed, "The seed")
    with using_threads():
        drawn_from = rival_source(source, mockup)
        if not isinstance(mockup, str) or mockup == "distinguishable":
            return drawn_stream(drawn_from, n_shots, seed, name)
        assert isinstance(drawn_from, GaussianSource)
        amplitudes = None if mockup == "independent" else PositiveP(drawn_from.state)

    def draw(first: int) -> tuple[Bits, None]:
        generator = np.random.default_rng([seed, 8, MOCKUPS.index(mockup), first])
        if amplitudes is None:
            photons = generator.exponential(
                drawn_from.state.photons, (_SHOTS_PER_STEP, drawn_from.n_bits)
            )
        else:
            photons = amplitudes.photons(_SHOTS_PER_STEP, generator).real.T.clip(0)
        if not source.has_counts:
            shots: Array = generator.random(photons.shape) >= np.exp(-photons)
        elif (bins := drawn_from.state.pseudo_pnr) > 1:
            shots = generator.binomial(bins, -np.expm1(-photons / bins))
        elif (shots := generator.poisson(photons)).max() > 255:
            raise LimitError(
                f"The {name} mock-up gave {shots.max():,} photons, and a shot holds at most 255. "
                "Leave out the mock-ups, or lower the mean photon number."
            )
        return shots[: n_shots - first].astype(np.uint8, order="C"), None

    def read() -> Iterator[tuple[Bits, None]]:
        return ordered_map(draw, range(0, n_shots, _SHOTS_PER_STEP))

    return ShotStream(source.n_bits, read, n_shots, name, has_counts=source.has_counts)


def sample_rival(source: CumulantSource, name: str, n_shots: int, seed: int = 0) -> Bits:
    """Draw shots of a classical mock-up of a boson sampler.

    Parameters
    ----------
    source : GaussianSource or FockSource
        The experiment.
    name : str
        The mock-up, as for `rival_source`.
    n_shots : int
        How many shots to draw.
    seed : int
        Their seed.

    Returns
    -------
    ndarray of uint8, shape (n_shots, n_detectors)
        The clicks or photon numbers.

    Examples
    --------
    >>> from cumsample.adapters.gbs import GaussianSource
    >>> from cumsample.adapters.gbs.validation import sample_rival
    >>> sample_rival(GaussianSource.random(6), "thermal", 100).shape
    (100, 6)
    """
    stream = mockup_stream(source, name, str(name), n_shots, seed)
    job = f"Holding {stream.n_shots:,} shots"
    require_memory(2 * stream.n_shots * stream.n_bits, job, "Draw fewer.")
    with using_threads():
        return np.concatenate([np.zeros((0, stream.n_bits), np.uint8), *stream.batches()])
