"""Exact probabilities of whole shots, by the best route for each kind of source."""

from typing import Protocol

import numpy as np

from cumsample import CumulantSource
from cumsample.toolkit import (
    Array,
    Bits,
    Floats,
    Indices,
    ordered_map,
    require_extra,
    require_memory,
)

from .._fock.probabilities import probability_seconds
from .._fock.source import FockSource
from .._source import GaussianSource
from ._hafnians import GeneratingFunction
from ._torontonian import EPSILON, torontonians

MAX_WALRUS_CLICKS = 8
#: A probability from The Walrus is computed again if rounding may have moved it by this fraction.
_MAX_ROUNDING = 1e-4
# One core's time for a call of The Walrus, and for each of the 2^clicks terms of a Torontonian.
_CALL_SECONDS, _WALRUS_SECONDS, _LONG_SECONDS, _LONG_DISPLACED_SECONDS = 1e-4, 1.5e-6, 2e-8, 6e-8
_SIDE_BY_SIDE = 32


class Probabilities(Protocol):
    """Both methods take distinct patterns, as patterns × detectors, that all have one total."""

    def seconds(self, patterns: Bits) -> float:
        """A rough time for `logs`, on one core."""

    def logs(self, patterns: Bits) -> tuple[Floats, Floats]:
        """The log of each pattern's probability, and its rounding error."""


def probabilities_of(source: CumulantSource) -> Probabilities | None:
    """None for a source of another kind whose bits are too many to enumerate."""
    if isinstance(source, GaussianSource):
        state = source.state
        if source.has_counts or state.indistinguishability < 1 or max(map(len, state.groups)) > 1:
            return GeneratingFunction(state)
        return Torontonians(source)
    if isinstance(source, FockSource):
        return _Permanents(source)
    if not source.has_counts and source.n_bits <= source.max_marginal_bits:
        return _Enumerated(source)
    return None


class _Permanents:
    def __init__(self, source: FockSource) -> None:
        self._source = source

    def seconds(self, patterns: Bits) -> float:
        state = self._source.state
        return sum(probability_seconds(state, row) for row in patterns.astype(np.int64))

    def logs(self, patterns: Bits) -> tuple[Floats, Floats]:
        values = self._source.probabilities(patterns)
        return np.log(values.clip(1e-300)), np.zeros(len(values))


class _Enumerated:
    def __init__(self, source: CumulantSource) -> None:
        self._pmf = source.marginal(range(source.n_bits))

    def seconds(self, patterns: Bits) -> float:
        return 0

    def logs(self, patterns: Bits) -> tuple[Floats, Floats]:
        values = self._pmf[patterns @ (1 << np.arange(patterns.shape[1]))]
        return np.log(values.clip(1e-300)), np.zeros(len(values))


class Torontonians:
    """For click detectors on one mode each, as `thewalrus.threshold_detection_prob`.

    At low photon numbers The Walrus's Torontonians lose all their digits from about a dozen clicks
    on, so patterns with many clicks are summed in double-double arithmetic.
    """

    def __init__(self, source: GaussianSource) -> None:
        job = f"The probability of a pattern of {source.n_bits:,} detectors"
        require_memory(160 * source.n_bits**2, job, "Leave out XEB.")
        self._walrus = require_extra("thewalrus", "validation")
        husimi, means = source.state.husimi()
        self._inverse = np.linalg.inv(husimi)
        self._loops, self._displaced = self._inverse @ means, bool(means.any())
        self._log_vacuum = -(np.linalg.slogdet(husimi)[1] + self._loops @ means) / 2
        # A silent detector needs the factor 1 − p of no dark count. Each term of a Torontonian has
        # that factor for all but its own modes, and scaling a mode's rows divides its factor out.
        scales = np.sqrt(1 - source.state.dark_counts).repeat(2)
        self._inverse *= np.outer(scales, scales)
        self._loops *= scales
        self._log_vacuum -= source.state.dark_rates.sum()

    def seconds(self, patterns: Bits) -> float:
        clicks = int(patterns[0].sum())
        term = _LONG_DISPLACED_SECONDS if self._displaced else _LONG_SECONDS
        if clicks <= MAX_WALRUS_CLICKS:
            term = _WALRUS_SECONDS
        return len(patterns) * (_CALL_SECONDS + term * 2.0 ** min(clicks, 900))

    def logs(self, patterns: Bits) -> tuple[Floats, Floats]:
        rows = np.nonzero(patterns.repeat(2, axis=1))[1].reshape(len(patterns), -1)
        clicks = rows.shape[1] // 2
        blocks, loops = self._inverse[rows[:, :, None], rows[:, None]], self._loops[rows]
        forms = (loops * np.linalg.solve(blocks, loops[..., None])[..., 0]).sum(axis=1)
        # Rounding errors add up over the terms, of which the whole pattern's is about the largest.
        noise = np.exp((forms - np.linalg.slogdet(blocks)[1]) / 2) * np.sqrt(2.0**clicks)
        values, errors = np.zeros(len(rows)), noise * np.finfo(float).eps
        if clicks <= MAX_WALRUS_CLICKS:
            values[:] = list(map(self._by_walrus, blocks, loops))
        lost = np.flatnonzero(errors > _MAX_ROUNDING * values)
        if len(lost):
            values[lost] = self._in_double_double(blocks, loops, lost)
            errors[lost] = noise[lost] * EPSILON
        values = np.maximum(values, errors)
        return self._log_vacuum + np.log(values), errors / values

    def _by_walrus(self, block: Floats, loops: Floats) -> float:
        if not len(block):
            return 1
        # From the quadratures of each mode to all the amplitudes, then all their conjugates.
        change_of_basis = np.vstack(
            [np.kron(np.eye(len(block) // 2), [1, i]) for i in (1j, -1j)]
        ) / np.sqrt(2)
        matrix = np.eye(len(block)) - change_of_basis @ block @ change_of_basis.conj().T
        if self._displaced:
            return float(self._walrus.ltor(matrix, (change_of_basis @ loops).conj()).real)
        return float(self._walrus.tor(matrix).real)

    def _in_double_double(self, blocks: Array, loops: Floats, chosen: Indices) -> Floats:
        def evaluate(start: int) -> Floats:
            some = chosen[start : start + _SIDE_BY_SIDE]
            matrices = blocks[some]
            if self._displaced:
                matrices = np.pad(matrices, ((0, 0), (0, 1), (0, 1)))
                matrices[:, -1, :-1] = loops[some]
            return torontonians(np.ascontiguousarray(matrices.transpose(1, 2, 0)))

        starts = range(0, len(chosen), _SIDE_BY_SIDE)
        return np.concatenate(list(ordered_map(evaluate, starts)))
