"""Comparing a GPU's first block of shots with the CPU's, before any is used."""

import numpy as np

from cumsample import Model, UnavailableError
from cumsample.backend import backend_for, candidate_backends
from cumsample.toolkit import METHODS, Bits, Floats, Kernel

_SEED, _SHOTS = 0, 64
# Rounding tips a draw in a few shots at most, while a wrong kernel changes most of them.
_MOST_DIFFERENT = 1 / 8
_LOG_PROB_TOLERANCE = 1e-3
# The NumPy reference is about a hundred times slower than this estimate, which is Numba's.
_MOST_REFERENCE_SECONDS = 1e-4


def compare_with_cpu(model: Model, kernel: Kernel) -> None:
    """Refuse a kernel whose shots, or whose probabilities of them, are not the reference's."""
    method = METHODS[model.method]
    is_quick = method.model_seconds(model) <= _MOST_REFERENCE_SECONDS
    names = ("numpy", "numba") if is_quick else ("numba", "numpy")
    backend = backend_for(model.method, [candidate_backends(name)[0] for name in names])
    reference = backend.compile(model)
    expected, found = _first_shots(reference, model), _first_shots(kernel, model)
    different = np.count_nonzero((expected != found).any(axis=1))
    if different > _MOST_DIFFERENT * _SHOTS:
        raise _mismatch_error(f"{different} of {_SHOTS} shots", model, backend.name)
    if method.scores(model):
        ours, theirs = _log_prob(kernel, expected), _log_prob(reference, expected)
        close = np.isclose(ours, theirs, _LOG_PROB_TOLERANCE, _LOG_PROB_TOLERANCE)
        if np.mean(~close) > _MOST_DIFFERENT:
            raise _mismatch_error("probabilities", model, backend.name)


def _first_shots(kernel: Kernel, model: Model) -> Bits:
    step = min(kernel.shots_per_call, _SHOTS + -_SHOTS % kernel.width)
    blocks = [kernel.shots(_SEED, at, step, model.n_uniforms)[0] for at in range(0, _SHOTS, step)]
    return np.concatenate(blocks)[:_SHOTS]


def _log_prob(kernel: Kernel, shots: Bits) -> Floats:
    padded = np.pad(shots, ((0, -len(shots) % kernel.width), (0, 0)))
    blocks = np.split(padded, len(padded) // kernel.width)
    return np.concatenate([kernel.log_prob(block) for block in blocks])[: len(shots)]


def _mismatch_error(what: str, model: Model, backend: str) -> UnavailableError:
    return UnavailableError(
        f"The GPU's {what} by {model.method} differ from those of the {backend} backend. Use the "
        "numba backend, and run benchmarks/gpu.py to test the GPU."
    )
