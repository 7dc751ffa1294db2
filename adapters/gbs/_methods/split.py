"""Splitting a covariance into a weakly squeezed pure state and classical noise: V = V_q + W.

The split is that of Oh et al. (Nature Physics 20, 1461): V_q has the fewest photons possible.
Write X* = Ω X⁻¹ Ωᵀ, so that pure states are those with X* = X. Every pure state below V lies in
the interval [V*, V], and for any X in it the geometric mean of X and X* is such a state, with a
trace of at most tr(X + X⁻¹) / 2. So we minimise that bound over the interval. Every iterate gives
a valid split, and a large state can stop early.
"""

from collections.abc import Callable

import numpy as np

from cumsample.toolkit import Array, Floats

from .._state.gaussian import GaussianState, real_form
from .._state.structure import components

_NEGLIGIBLE = 1e-7
_MAX_STEPS = 300
# Steps times size³: some ten seconds.
_WORK = 3e10
# With more inputs than the first, each is split by itself if that leaves few more photons in
# V_q than need be. With more than the second it always is: the joint split would take many minutes.
_MANY_INPUTS, _MOST_INPUTS = 256, 1024
_CLOSE_TO_LEAST = 1.5
_MODES_PER_CHUNK = 512


def _apply(function: Callable[[Floats], Floats], matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    result: Floats = vectors * function(values) @ vectors.T
    return result


def _dual(matrix: Floats) -> Floats:
    """Ω X⁻¹ Ωᵀ, in xxpp order."""
    n, inverse = len(matrix) // 2, np.linalg.inv(matrix)
    return np.block([[inverse[n:, n:], -inverse[n:, :n]], [-inverse[:n, n:], inverse[:n, :n]]])


def _root(matrix: Floats) -> Floats:
    """R with R Rᵀ = the matrix, without the columns of negligible or negative eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    root: Floats = vectors[:, values > _NEGLIGIBLE] * np.sqrt(values[values > _NEGLIGIBLE])
    return root


def occupied_modes(moments: Floats) -> Floats:
    """The fewest passive modes outside which there is vacuum, as orthonormal columns (xxpp).

    `moments` is the matrix of second moments: the covariance plus the outer product of the means.
    """
    n = len(moments) // 2
    xx, xp, pp = moments[:n, :n], moments[:n, n:], moments[n:, n:]
    photons, modes = np.linalg.eigh((xx + pp + 1j * (xp.T - xp)) / 4 - np.eye(n) / 2)
    occupied = modes[:, photons > _NEGLIGIBLE**2 * 1e3 * max(1, photons[-1])]
    return np.block([[occupied.real, -occupied.imag], [occupied.imag, occupied.real]])


def _bound(x: Floats) -> tuple[float, Floats]:
    """tr(X + X⁻¹) and its gradient."""
    inverse = np.linalg.inv(x)
    return float(np.trace(x + inverse)), np.eye(len(x)) - inverse @ inverse


def _nearest_to_vacuum(low: Floats, width: Floats) -> Floats:
    """The best X = low + width·T·widthᵀ with 0 ⪯ T ⪯ I, by spectral projected gradients."""

    def project(matrix: Floats) -> Floats:
        return _apply(lambda values: values.clip(0, 1), matrix)

    def evaluate(t: Floats) -> tuple[float, Floats]:
        value, gradient = _bound(low + width @ t @ width.T)
        return value, width.T @ gradient @ width

    # The start is the optimum where all these matrices commute, as under uniform loss.
    back = width / (width**2).sum(axis=0)
    t = project(back.T @ (np.eye(len(low)) - low) @ back)
    value, gradient = evaluate(t)
    best, best_value, rate = t, value, 1 / max(float(np.abs(gradient).max()), 1)
    for _ in range(min(_MAX_STEPS, int(_WORK / len(low) ** 3))):
        step = project(t - rate * gradient) - t
        if -np.vdot(step, gradient) < 1e-9:
            break
        t, previous = t + step, gradient
        value, gradient = evaluate(t)
        rate = float(np.vdot(step, step)) / max(float(np.vdot(step, gradient - previous)), 1e-100)
        if value < best_value:
            best, best_value = t, value
    return np.asarray(low + width @ best @ width.T)


def _geometric_mean(a: Floats, b: Floats) -> Floats:
    root = np.linalg.cholesky(a)
    inverse = np.linalg.inv(root)
    return np.asarray(root @ _apply(np.sqrt, inverse @ b @ inverse.T) @ root.T)


def classical_noise(cov: Floats) -> Floats:
    """L with W = L Lᵀ, for an xxpp covariance at ħ = 2. A pure state's L has no columns."""
    try:
        with np.errstate(invalid="raise"):
            return _best_noise(cov)
    except (np.linalg.LinAlgError, FloatingPointError):
        # From about r = 10 on, float64 loses the squeezed quadrature. W = 0 is always a split.
        return np.zeros((len(cov), 0))


def _best_noise(cov: Floats) -> Floats:
    modes = occupied_modes(cov)
    high = modes.T @ cov @ modes
    low = _dual(high)
    width = _root(high - low)
    if width.shape[1] == 0:
        return np.zeros((len(cov), 0))
    x = _nearest_to_vacuum(low, width)
    return modes @ _root(high - _geometric_mean(x, _dual(x)))


def purified(cov: Floats) -> Floats:
    """A pure state whose first modes have this covariance, with the fewest photons in the rest.

    V = P W P, where P is symplectic and W thermal. Each thermal mode gets a partner.
    """
    n, root = len(cov) // 2, _apply(np.sqrt, _geometric_mean(cov, _dual(cov)))
    thermal = np.linalg.solve(root, np.linalg.solve(root, cov).T)
    hermitian = thermal[:n, :n] + 1j * thermal[n:, :n]
    # Block by block, so that equal eigenvalues do not mix signals with idlers.
    labels = components((np.abs(hermitian) > 1e-9) | np.eye(n, dtype=bool))
    values, modes = np.ones(n), np.zeros((n, n), np.complex128)
    for label in np.unique(labels):
        own = np.flatnonzero(labels == label)
        values[own], modes[np.ix_(own, own)] = np.linalg.eigh(hermitian[np.ix_(own, own)])
    modes, values = modes[:, values > 1 + 1e-9], np.tile(values[values > 1 + 1e-9], 2)
    cross = root @ real_form(modes) * np.sqrt(values**2 - 1) * np.repeat([1, -1], len(values) // 2)
    whole = np.block([[cov, cross], [cross.T, np.diag(values)]])
    xxpp = np.argsort(np.repeat([0, 1, 0, 1], [n, n, *[len(values) // 2] * 2]), kind="stable")
    return whole[np.ix_(xxpp, xxpp)]


def split_inputs(state: GaussianState) -> tuple[Array, Floats, Floats]:
    """(T, E, L) with V_q = I + v E vᵀ and W = v L Lᵀ vᵀ, where v = `real_form(T)`.

    T has as few columns as the state needs, and keeps the zeros of the state's own amplitudes
    where it can. V_q is pure, unless there are over 256 inputs.
    """
    amplitudes = state.amplitudes
    if amplitudes is not None and state.inputs.ndim == 1:
        variances = state.inputs.reshape(2, -1)
        occupied = (variances != 1).any(axis=0) & amplitudes.any(axis=0)
        occupied[0] |= not occupied.any()
        if not occupied.all():
            amplitudes, variances = amplitudes[:, occupied], variances[:, occupied]
        if apart := _split_apart(amplitudes, variances):
            return amplitudes, *apart
        state = GaussianState(variances.ravel(), state.means, (), amplitudes)
    basis, cov = state.reduced
    modes = occupied_modes(cov)
    count, size = modes.shape[1] // 2, len(cov) // 2
    if basis is None:
        basis = np.eye(size, dtype=np.complex128)
    if 0 < count < size:
        basis, cov = (
            basis @ (modes[:size, :count] + 1j * modes[size:, :count]),
            modes.T @ cov @ modes,
        )
    noise = classical_noise(cov)
    excess = cov - noise @ noise.T - np.eye(len(cov))
    if amplitudes is not None and amplitudes.shape == basis.shape:
        triangle = basis.conj().T @ amplitudes
        if np.linalg.cond(triangle) < 30:
            back = real_form(np.linalg.inv(triangle))
            return amplitudes, back @ excess @ back.T, back @ noise
    return basis, excess, noise


def _split_apart(amplitudes: Array, variances: Floats) -> tuple[Floats, Floats] | None:
    """E and L if each input is split by itself, after as much loss as can be moved before T.

    This is the best split where T's columns are orthogonal. None if it is not close to the best.
    """
    gram = np.zeros((amplitudes.shape[1],) * 2, np.complex128)
    for start in range(0, len(amplitudes), _MODES_PER_CHUNK):
        chunk = amplitudes[start : start + _MODES_PER_CHUNK]
        used = np.flatnonzero(chunk.any(axis=0))
        gram[np.ix_(used, used)] += chunk[:, used].conj().T @ chunk[:, used]
    passed = np.maximum(gram.diagonal().real, 1e-100)
    overlap = _largest_eigenvalue(gram / np.sqrt(np.outer(passed, passed))) or 1.0
    moved = passed * overlap
    if moved.max() > 1 + 1e-9:
        moved = np.full(len(gram), min(_largest_eigenvalue(gram), 1))
    excess, noise = _split_each(variances, moved)
    least = _split_each(variances, passed)[0].sum(axis=0) @ passed
    close = len(gram) > _MANY_INPUTS and excess.sum(axis=0) @ passed <= _CLOSE_TO_LEAST * least
    if not (overlap < 1 + 1e-9 or close or len(gram) > _MOST_INPUTS):
        return None
    kept = np.flatnonzero((noise * moved).ravel() > _NEGLIGIBLE)
    kept = kept[np.argsort(kept % len(gram), kind="stable")]
    loadings = np.zeros((noise.size, len(kept)))
    loadings[kept, np.arange(len(kept))] = np.sqrt(noise.ravel()[kept])
    return np.diag(excess.ravel()), loadings


def _split_each(variances: Floats, passed: Floats) -> tuple[Floats, Floats]:
    """V_q − I and W of single modes after a loss, as 2 × modes, in the units before it."""
    lossy = np.maximum(1 + passed * (variances - 1), 1e-13)
    squeezed = np.minimum(lossy.min(axis=0), 1)
    pure = np.minimum(np.where(lossy == squeezed, squeezed, 1 / squeezed), lossy)
    return (pure - 1) / passed, (lossy - pure) / passed


def _largest_eigenvalue(matrix: Array) -> float:
    """By power iteration, rounded up by its residual."""
    vector = np.exp(1j * np.arange(len(matrix)) ** 2.0)
    for _ in range(100):
        vector /= max(float(np.linalg.norm(vector)), 1e-300)
        before, vector = vector, matrix @ vector
        value = np.vdot(before, vector).real
        if (residual := np.linalg.norm(vector - value * before)) < 1e-12:
            break
    return float(value + residual)
