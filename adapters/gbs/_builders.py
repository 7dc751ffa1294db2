"""Experiments from the parameters that their papers list: time-bin loops, and molecules."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cumsample import InputError
from cumsample.toolkit import Array, Floats, number_array, require_memory, whole_number

from ._source import GaussianSource
from ._state.arguments import check_dense_size, one_or_each, real_list, real_number

# h c / k, in kelvin centimetres.
_SECOND_RADIATION_CONSTANT = 1.438776877
# Computed Duschinsky matrices are only nearly orthogonal, since rotations mix in.
_LEAST_SINGULAR_VALUE, _LARGEST_SINGULAR_VALUE = 0.5, 1.1


def time_bin_loops(
    delays: ArrayLike,
    angles: ArrayLike,
    phases: ArrayLike = 0,
    *,
    loop_phases: ArrayLike = 0,
    loop_efficiencies: ArrayLike = 1,
    efficiency: ArrayLike = 1,
) -> Array:
    """The transmission matrix of a train of pulses through delay loops in series.

    At each loop, a pulse a gains its phase and meets the light b that entered the loop one delay
    earlier. Then cos θ · a + i sin θ · b goes on, and i sin θ · a + cos θ · b enters the loop.
    Light that is still in a loop after the last time bin is lost. This is the layout of Borealis
    (Madsen et al., Nature 606, 75).

    Parameters
    ----------
    delays : array_like of int, shape (n_loops,)
        Each loop's length, in time bins.
    angles : array_like of float, shape (n_loops, n_bins)
        θ in radians. At 0 a pulse passes the loop by, and at π/2 all of it enters.
    phases : float or array_like of float, shape (n_loops, n_bins)
        The phase of each pulse in front of each loop, in radians.
    loop_phases, loop_efficiencies : float or array_like of float, shape (n_loops,)
        The phase of one round trip, and the fraction of the photons that survive it.
    efficiency : float or array_like of float, shape (n_bins,)
        The fraction of the photons that survive all other loss, for each output.

    Returns
    -------
    ndarray of complex, shape (n_bins, n_bins)
        Inputs × outputs, for `FockSource` or `GaussianSource.from_experiment`. Keep the rows of
        the time bins that hold a pulse.

    Examples
    --------
    >>> import numpy as np
    >>> from cumsample.adapters.gbs import time_bin_loops
    >>> matrix = time_bin_loops([1], np.full((1, 4), np.pi / 4))
    >>> (abs(matrix[0]) ** 2).round(4).tolist()
    [0.5, 0.25, 0.125, 0.0625]
    """
    lengths = real_list(delays, "The list of delays")
    thetas = np.atleast_2d(number_array(angles, "The angles"))
    if thetas.ndim != 2 or len(thetas) != len(lengths) or not thetas.size:
        raise InputError(
            f"The angles must be loops × time bins, with {len(lengths)} rows for these delays, "
            f"not of shape {thetas.shape}."
        )
    n_loops, n_bins = thetas.shape
    phis = number_array(phases, "The phases")
    if phis.size > 1 and np.atleast_2d(phis).shape != thetas.shape:
        raise InputError(
            f"The phases must be one number, or {n_loops} × {n_bins} like the angles, not of "
            f"shape {phis.shape}."
        )
    trips = np.exp(1j * one_or_each(loop_phases, "The loops' phases", n_loops, "loop"))
    trips *= _amplitudes(loop_efficiencies, "The loops' efficiencies", n_loops, "loop")
    survival = _amplitudes(efficiency, "The efficiency", n_bins, "time bin")
    require_memory(16 * n_bins**2, f"A matrix of {n_bins:,} time bins", "Use fewer.")
    # Row t holds what each input gives to time bin t.
    pulses = np.eye(n_bins, dtype=np.complex128)
    turns = np.broadcast_to(np.exp(1j * phis), thetas.shape)
    for length, theta, turn, trip in zip(lengths, thetas, turns, trips, strict=True):
        delay = whole_number(int(length) if length % 1 == 0 else length, "A delay", least=1)
        stored = np.zeros((min(delay, n_bins), n_bins), np.complex128)
        for t, (stay, cross) in enumerate(zip(np.cos(theta), 1j * np.sin(theta), strict=True)):
            a, b = pulses[t] * turn[t], stored[t % delay] * trip
            pulses[t], stored[t % delay] = stay * a + cross * b, cross * a + stay * b
    pulses *= survival[:, None]
    return pulses.T


def _amplitudes(efficiencies: ArrayLike, name: str, count: int, of: str) -> Floats:
    values = one_or_each(efficiencies, name, count, of)
    for value in values.min(), values.max():
        real_number(value, name, 0, 1)
    return np.asarray(np.sqrt(values))


def vibronic_transition(
    initial_frequencies: ArrayLike,
    final_frequencies: ArrayLike,
    duschinsky: ArrayLike,
    displacement: ArrayLike,
    temperature: float = 0,
    **detectors: Any,
) -> tuple[GaussianSource, Floats]:
    """A molecule's electronic transition, as a source of its vibrational quanta.

    A shot occurs with its Franck–Condon factor (Huh et al., Nature Photonics 9, 615). The final
    state's dimensionless coordinates are q′ = J q + δ, with J = √ω′ U / √ω. The arguments are
    those of Strawberry Fields' ``gbs_params``.

    Parameters
    ----------
    initial_frequencies, final_frequencies : array_like of float, shape (n,)
        ω and ω′ of the normal modes, in 1/cm.
    duschinsky : array_like of float, shape (n, n)
        U, with a row for each final mode and a column for each initial one.
    displacement : array_like of float, shape (n,)
        δ = √(ω′/ħ) d of each final mode. Its Huang–Rhys factor is δ² / 2.
    temperature : float
        In kelvin. Above 0 a shot has n more outcomes: the quanta that the molecule started with.
    **detectors
        The keywords of `GaussianSource` that describe the detectors, which count by default.

    Returns
    -------
    source : GaussianSource
    energies : ndarray of float, shape (n,) or (2 n,)
        ``outcomes @ energies`` is a shot's energy above the 0–0 line, in 1/cm.

    Examples
    --------
    >>> from cumsample.adapters.gbs import vibronic_transition
    >>> source, energies = vibronic_transition([500], [500], [[1]], [2])
    >>> round(source.state.mean_photons, 6), energies.tolist()
    (2.0, [500.0])
    """
    before = real_list(initial_frequencies, "The list of initial frequencies")
    after = real_list(final_frequencies, "The list of final frequencies")
    rotation = np.atleast_2d(number_array(duschinsky, "The Duschinsky matrix"))
    shift, n = real_list(displacement, "The displacement"), len(before)
    kelvin = real_number(temperature, "The temperature in kelvin", 0, 1e6)
    if not n or (len(after), len(shift), rotation.shape) != (n, n, (n, n)):
        raise InputError(
            f"A molecule with {n} initial frequencies needs {n} final ones, {n} displacements and "
            f"a {n} × {n} Duschinsky matrix, not {len(after)}, {len(shift)} and {rotation.shape}."
        )
    check_dense_size(2 * n if kelvin else n)
    if (lowest := min(before.min(), after.min())) <= 0:
        raise InputError(
            f"The frequencies must be above 0, not {lowest:g}. Leave out translations, rotations "
            "and imaginary modes."
        )
    gains = np.linalg.svd(rotation, compute_uv=False)
    if gains[-1] < _LEAST_SINGULAR_VALUE or gains[0] > _LARGEST_SINGULAR_VALUE:
        raise InputError(
            f"A Duschinsky matrix is nearly orthogonal, but this one has singular values from "
            f"{gains[-1]:.3g} to {gains[0]:.3g}. Give it in mass-weighted normal coordinates, "
            "without the frequencies."
        )
    on_x, energies = np.sqrt(after)[:, None] * rotation / np.sqrt(before), after
    variances = np.array([np.eye(n)] * 2)
    if kelvin:
        # A two-mode squeezer copies each mode's thermal quanta to a second mode.
        r = np.arctanh(np.exp(-_SECOND_RADIATION_CONSTANT * before / (2 * kelvin)))
        c, s, zero = np.diag(np.cosh(2 * r)), np.diag(np.sinh(2 * r)), np.zeros((n, n))
        variances = np.array([np.block([[c, sign * s], [sign * s, c]]) for sign in (1, -1)])
        on_x, energies = np.block([[on_x, zero], [zero, np.eye(n)]]), np.append(after, -before)
    on_p, means = np.linalg.inv(on_x).T, np.zeros(2 * len(on_x))
    xx, pp = on_x @ variances[0] @ on_x.T, on_p @ variances[1] @ on_p.T
    cov, means[:n] = np.block([[xx, 0 * xx], [0 * pp, pp]]), np.sqrt(2) * shift
    options: dict[str, Any] = {"resolving": "pseudo_pnr" not in detectors} | detectors
    return GaussianSource(cov, means, convention="quadratures", **options), energies
