"""Squeezed states behind a lossy interferometer, measured or drawn at random."""

import numpy as np
from numpy.typing import ArrayLike

from cumsample import InputError
from cumsample.toolkit import Array, Floats, number_array, one_of

from .arguments import MAX_ENTRY, bounded, check_size, densified, one_or_each, real_list
from .gaussian import OpticalState
from .physical import UNEXPLAINED_ERROR, error_norm, rounding_errors

ROWS = ("inputs", "outputs")
# exp(2r) then stays below the largest entry that a covariance may have.
MAX_SQUEEZING = 14.0
# 35 dB, twice what any laboratory has reached.
_IMPLAUSIBLE_SQUEEZING = 4.0


def random_state(
    n_outputs: int, n_inputs: int, r: float, transmission: float, bins: int, seed: int
) -> OpticalState:
    """Equal squeezers behind the first columns of a Haar-random unitary."""
    normals = np.random.default_rng(seed).standard_normal((n_outputs, n_inputs, 2))
    q, triangle = np.linalg.qr(normals.view(np.complex128)[..., 0])
    # Without these phases the distribution would depend on the QR routine's convention.
    q *= np.sign(triangle.diagonal()) * np.sqrt(transmission / bins)
    variances = np.exp([-2 * r, 2 * r]).repeat(n_inputs)
    means, displacements = np.zeros(2 * n_outputs * bins), np.zeros(n_inputs, np.complex128)
    return OpticalState(variances, means, q.repeat(bins, axis=0), displacements)


def checked_experiment(
    squeezing: ArrayLike, transmission: ArrayLike, paired: bool, rows: str
) -> tuple[Floats, Array]:
    """Each single-mode squeezer's r, and the matrix as given but inputs × outputs."""
    other = ROWS[one_of(rows, "meaning of the rows", ROWS) == "inputs"]
    if len(shape := getattr(transmission, "shape", ())) == 2:
        check_size(max(shape), min(shape))
    matrix = number_array(densified(transmission), "The transmission matrix", allow_complex=True)
    if matrix.ndim != 2 or not matrix.size:
        raise InputError(
            f"The transmission matrix must be {rows} × {other}, not of shape {matrix.shape}."
        )
    matrix = matrix if rows == "inputs" else matrix.T
    r = _one_for_each_input(real_list(squeezing, "The squeezing"), matrix.shape, paired, rows)
    check_size(matrix.shape[1], len(matrix))
    if np.abs(r).max() > MAX_SQUEEZING:
        raise InputError(
            f"The squeezing reaches {np.abs(r).max():g}, and the limit is r = {MAX_SQUEEZING:g}. "
            "If it is in decibels, divide it by 8.686."
        )
    return r, matrix.astype(np.complex128, copy=False)


def checked_extras(
    n_inputs: int, paired: bool, phases: ArrayLike, thermal: ArrayLike, displacements: ArrayLike
) -> dict[str, Array]:
    """One value for each input, of those of the three that are not all 0."""

    def by_squeezer(values: ArrayLike, name: str) -> Array:
        if not paired:
            return one_or_each(values, name, n_inputs, "input")
        listed = number_array(values, name).ravel()
        if len(listed) == n_inputs and np.array_equal(listed[0::2], listed[1::2]):
            values = listed[0::2]
        return one_or_each(values, name, n_inputs // 2, "two-mode squeezer").repeat(2)

    extras = {
        "phases": by_squeezer(phases, "The phases"),
        "thermal": by_squeezer(thermal, "The thermal photons"),
        "displacements": one_or_each(
            displacements, "The displacements", n_inputs, "input", real=False
        ),
    }
    if extras["thermal"].min() < 0:
        raise InputError(f"The thermal photons must be 0 or more, not {extras['thermal'].min():g}.")
    return {name: values for name, values in extras.items() if values.any()}


def experiment_state(
    r: Floats, matrix: Array, paired: bool, extras: dict[str, Array]
) -> OpticalState:
    """The squeezers' state behind `matrix`, inputs × outputs, which is checked for gain."""
    amplitudes = without_gain(np.array(matrix.T, order="C"))
    displacements = extras.get("displacements", np.zeros(len(r), np.complex128))
    centres = 2 * amplitudes @ displacements
    if "phases" in extras:
        amplitudes *= np.exp(0.5j * extras["phases"])
        displacements = displacements * np.exp(-0.5j * extras["phases"])
    if paired:
        first, second = amplitudes[:, 0::2], amplitudes[:, 1::2]
        first += second
        second *= 2
        second -= first
        amplitudes /= np.sqrt(2)
        displacements = (displacements.reshape(-1, 2) @ [[1, -1], [1, 1]]).ravel() / np.sqrt(2)
    variances = np.exp([-2 * r, 2 * r]) * (1 + 2 * extras.get("thermal", 0))
    bounded(variances, "The covariance of the inputs", MAX_ENTRY)
    means = np.concatenate([centres.real, centres.imag])
    return OpticalState(variances.ravel(), means, amplitudes, displacements, paired)


def squeezing_caveats(r: Floats, paired: bool) -> tuple[str, ...]:
    """Sentences on a squeezing list that is valid, but probably not what was meant."""
    caveats = []
    if not paired and _in_opposite_pairs(r):
        caveats.append(
            "The squeezing comes in pairs −r, +r, but was read as single-mode squeezers. If each "
            "pair is a two-mode squeezer, pass --paired (paired=True)."
        )
    if np.abs(r).max() > _IMPLAUSIBLE_SQUEEZING:
        caveats.append(
            f"The squeezing reaches r = {np.abs(r).max():g}, far beyond any experiment's. If it "
            "is in decibels, divide it by 8.686."
        )
    return tuple(caveats)


def _in_opposite_pairs(r: Floats) -> bool:
    return len(r) % 2 == 0 and bool(r.any()) and np.allclose(r[0::2], -r[1::2], rtol=1e-3)


def _one_for_each_input(r: Floats, shape: tuple[int, ...], paired: bool, rows: str) -> Floats:
    n_inputs, n_outputs = shape
    if len(r) == n_inputs and not paired:
        return r
    if len(r) == n_inputs and n_inputs % 2 == 0:
        if (np.sign(r[0::2]) * np.sign(r[1::2]) > 0).any():
            raise InputError(
                "Paired squeezing lists each two-mode squeezer as −r, +r, or as one r, but this "
                "list has a pair of the same sign. For single-mode squeezers, leave out --paired "
                "(pass paired=False)."
            )
        return r
    # A list of ±r pairs is never one r a pair, even where a transposed matrix has twice its rows.
    listed_twice = len(r) == n_outputs and _in_opposite_pairs(r)
    if paired and 2 * len(r) == n_inputs and not listed_twice:
        return np.column_stack([-r, r]).ravel()
    other = ROWS[rows == "inputs"]
    turn = f'pass --rows {other} (rows="{other}").'
    if len(r) == n_inputs:
        cure = "Pairs need an even number of inputs: leave out --paired (pass paired=False)."
    elif 2 * len(r) == n_inputs and not listed_twice:
        cure = "If each value is a two-mode squeezer, pass --paired (paired=True)."
        cure += f" If the matrix is transposed, {turn}" if len(r) == n_outputs else ""
    elif n_outputs in (len(r), 2 * len(r)):
        cure = f"The matrix looks transposed: if its rows are {other}, {turn}"
    else:
        cure = "Give one value for each input, 0 for vacuum, or one for each pair of inputs."
    sides = ("rows", "columns") if rows == "inputs" else ("columns", "rows")
    raise InputError(
        f"There are {len(r)} squeezing values, but the transmission matrix has {n_inputs} inputs "
        f"({sides[0]}) and {n_outputs} outputs ({sides[1]}). {cure}"
    )


def _is_passive(matrix: Array) -> bool:
    """Whether no singular value is above 1, without the cost of finding them."""
    # A direction without loss keeps its part of a random vector, which is below 1e-6 with the
    # probability 1e-12. Under real losses all of the vector soon dies away.
    probe = np.random.default_rng(0).standard_normal(2 * matrix.shape[1]).view(np.complex128)
    for _ in range(min(matrix.shape) // 32):
        probe = ((matrix @ probe).conj() @ matrix).conj()
        if (length := np.linalg.norm(probe)) < 1e-6:
            return True
        if length > 1e6:
            return False
    tall = matrix if len(matrix) >= matrix.shape[1] else matrix.T
    try:
        np.linalg.cholesky((1 + 2e-12) * np.eye(tall.shape[1]) - tall.conj().T @ tall)
    except np.linalg.LinAlgError:
        return False
    return True


def without_gain(matrix: Array) -> Array:
    """The matrix, less any gain that rounding explains."""
    parts = matrix.view(np.float64)
    gain = max(parts.max(), -parts.min())
    if gain < 2:  # Entries far above 1 would overflow.
        if _is_passive(matrix):
            return matrix
        left, gains, right = np.linalg.svd(matrix, full_matrices=False)
        gain = gains[0]
    if gain < 2:
        errors = np.hypot(*np.split(rounding_errors(np.hstack([matrix.real, matrix.imag])), 2, 1))
        explained = min(error_norm(errors), np.abs(left[:, 0]) @ errors @ np.abs(right[0]))
        if gain <= 1 + UNEXPLAINED_ERROR + explained:
            passive: Array = left * gains.clip(max=1) @ right
            return passive
    raise InputError(
        f"The transmission matrix has gain above 1: it amplifies some input by {gain:.4g} in "
        "amplitude, which no passive interferometer does. Check its normalisation, and that it "
        "holds amplitudes rather than percentages, or moduli and phases."
    )
