"""From the measured qubits to the bits: which bit holds which qubit, and the noise between."""

from collections.abc import Callable, Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

from cumsample import InputError
from cumsample.toolkit import (
    Bits,
    Flags,
    Floats,
    Floats32,
    Indices,
    descending,
    members,
    number_array,
    rank,
)


@attrs.frozen(eq=False)
class Readout:
    """Bit i reads the measured qubit `qubits[i]`, or stays 0 where that is −1.

    `depolarizing` has one rate a measured qubit. `errors[i]` is P(1 given 0), then P(0 given 1).
    """

    qubits: Indices
    depolarizing: Floats
    errors: Floats

    @property
    def damping(self) -> Floats:
        """The factor by which noise shrinks a cumulant, for each bit in it."""
        kept = np.append(1 - self.depolarizing, 0.0)[self.qubits]
        damping: Floats = kept * (1 - self.errors.sum(axis=1))
        return damping

    def qubits_of(self, bits: Sequence[int] | Indices) -> list[int]:
        """The distinct qubits that some bits read."""
        return [qubit for qubit in dict.fromkeys(self.qubits[bits].tolist()) if qubit >= 0]

    def of_bits(self, bits: Indices) -> "Readout":
        """The way to some of the bits, from `qubits_of(bits)`."""
        qubits = self.qubits_of(bits)
        places = np.full(len(self.depolarizing) + 1, -1)
        places[qubits] = np.arange(len(qubits))
        return Readout(places[self.qubits[bits]], self.depolarizing[qubits], self.errors[bits])

    def marginal(self, bits: Sequence[int], ideal: Floats) -> Floats:
        """The distribution of `bits`, from the ideal distribution of `qubits_of(bits)`."""
        qubits, read = self.qubits_of(bits), self.qubits[bits]
        ideal = _flipped(np.maximum(ideal, 0), np.outer(self.depolarizing[qubits] / 2, [1, 1]))
        if len(qubits) < len(bits):
            patterns = np.zeros(1, np.int64)
            for qubit in qubits:
                patterns = np.append(
                    patterns, patterns + (1 << np.flatnonzero(read == qubit)).sum()
                )
            ideal = np.bincount(patterns, ideal, minlength=1 << len(bits)).astype(np.float64)
        return _flipped(ideal, self.errors[bits])

    def moments(self, subsets: Indices, ideal: Callable[[Indices], Floats]) -> Floats:
        """The mean products of bits' spins, from a function that gives the qubits' ideal ones."""
        # Given its qubit's spin z, a bit's spin has the mean offset + gain · z.
        written = self.qubits >= 0
        offsets = np.where(written, self.errors[:, 1] - self.errors[:, 0], 1)[subsets]
        gains = np.where(written, 1 - self.errors.sum(axis=1), 0)[subsets]
        whole = (1 << subsets.shape[1]) - 1
        total = np.zeros(len(subsets))
        for mask in range(whole, -1, -1) if offsets.any() else [whole]:
            columns = members(mask)
            weights = gains[:, columns].prod(axis=1) * offsets[:, members(whole ^ mask)].prod(
                axis=1
            )
            rows = np.flatnonzero(weights)
            total[rows] += weights[rows] * self._damped(
                self.qubits[subsets[rows][:, columns]], ideal
            )
        return total

    def shrunk(self, covariance: Floats) -> Floats:
        """What a covariance between the qubits' spins gives those of the bits that read them."""
        spread = np.pad(covariance, (0, 1))[np.ix_(self.qubits, self.qubits)]
        return np.asarray(spread * np.outer(self.damping, self.damping))

    def covariance(self, means: Floats, ideal: Floats) -> Floats:
        """The covariance of the bits' spins, from the means and covariance of the qubits'."""
        covariance, gains = self.shrunk(ideal), 1 - self.errors.sum(axis=1)
        noisy = np.append(means * (1 - self.depolarizing), 1)[self.qubits]
        # Bits that read one qubit share its depolarising.
        is_same = self.qubits[:, None] == self.qubits
        covariance[is_same] = np.outer(gains * (1 - noisy**2), gains)[is_same]
        np.fill_diagonal(covariance, 1 - (gains * noisy + self.errors @ [-1, 1]) ** 2)
        return covariance

    def _damped(self, qubits: Indices, ideal: Callable[[Indices], Floats]) -> Floats:
        """⟨Π Z⟩ over each row, after depolarising. A qubit that a row names twice drops out."""
        qubits = descending(qubits)
        for column in range(1, qubits.shape[1]):
            qubits[qubits[:, column - 1] == qubits[:, column], column - 1 : column + 1] = -1
        qubits, sizes = descending(qubits), (qubits >= 0).sum(axis=1)
        values = np.ones(len(qubits))
        for size in np.unique(sizes[sizes > 0]).tolist():
            rows = qubits[sizes == size, :size]
            # Ranks find repeated rows far sooner than comparing rows does, while they fit.
            keys = rank(rows) if len(self.depolarizing) ** size < 2**63 else np.arange(len(rows))
            _, first, repeats = np.unique(keys, return_index=True, return_inverse=True)
            kept = (1 - self.depolarizing[rows]).prod(axis=1)
            values[sizes == size] = kept * ideal(rows[first])[repeats]
        return values


def read_out(
    outcomes: Flags, reads: Indices, flips: Floats, errors: Floats, uniforms: Floats32
) -> Bits:
    """Shots from qubits × shots of outcomes. Bit i reads row `reads[i]`, or is 0 where that is −1.

    A row is flipped with its probability in `flips`, by a shot's last uniforms. Then a bit is
    misread with its two probabilities in `errors`, by the first.
    """
    if flips.any():
        outcomes = outcomes ^ (uniforms.T[-len(flips) :] < flips[:, None])
    bits = outcomes[reads] & (reads >= 0)[:, None]
    if errors.any():
        bits ^= uniforms.T[: len(reads)] < np.where(bits, errors[:, 1:], errors[:, :1])
    return np.ascontiguousarray(bits.T, np.uint8)


def _flipped(distribution: Floats, rates: Floats) -> Floats:
    """Flip digit d from 0 to 1 with the probability `rates[d, 0]`, and back with `rates[d, 1]`."""
    for digit in np.flatnonzero(rates.any(axis=1)).tolist():
        zero, one = distribution.reshape(-1, 2, 1 << digit).transpose(1, 0, 2)
        moved = rates[digit, 0] * zero - rates[digit, 1] * one
        distribution = np.stack([zero - moved, one + moved], axis=1).ravel()
    return distribution


def checked_rates(
    readout_error: ArrayLike, depolarizing: ArrayLike, n_bits: int, n_qubits: int
) -> tuple[Floats, Floats]:
    """P(1 given 0) and P(0 given 1) for each bit, and the depolarising rate of each qubit."""
    errors = _rates(readout_error, "readout_error")
    if errors.shape not in ((), (n_bits,), (1, 2), (n_bits, 2)):
        raise InputError(
            f"readout_error has the shape {errors.shape}. Give one rate, one for each of the "
            f"{n_bits} bits, or rows [[P(1 given 0), P(0 given 1)]]: one, or one for each bit."
        )
    rates = _rates(depolarizing, "depolarizing")
    if rates.shape not in ((), (n_qubits,)):
        raise InputError(
            f"depolarizing has the shape {rates.shape}. Give one rate, or one for each of the "
            f"{n_qubits} qubits."
        )
    errors = errors if errors.ndim == 2 else errors.reshape(-1, 1)
    return np.broadcast_to(errors, (n_bits, 2)), np.broadcast_to(rates, n_qubits)


def checked_readout(
    wires: Sequence[int], n_wires: int, readout_error: ArrayLike, depolarizing: ArrayLike
) -> tuple[list[int], Readout]:
    """The distinct wires that are measured, and the way from them to the bits."""
    measured = [wire for wire in dict.fromkeys(wires) if wire >= 0]
    place = {wire: number for number, wire in enumerate(measured)}
    qubits = np.array([place.get(wire, -1) for wire in wires], np.int64)
    errors, rates = checked_rates(readout_error, depolarizing, len(wires), n_wires)
    return measured, Readout(qubits, rates[measured], np.where(qubits[:, None] >= 0, errors, 0.0))


def _rates(values: ArrayLike, name: str) -> Floats:
    rates = number_array(values, name).astype(np.float64)
    if (stray := rates[(rates < 0) | (rates > 1)]).size:
        raise InputError(f"{name} is a probability, from 0 to 1, not {stray[0]:g}.")
    return rates
