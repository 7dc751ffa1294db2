"""`angle-mixture` in plain NumPy: the definition that the compiled kernel is held to."""

import numpy as np

from cumsample import Model
from cumsample.toolkit import Bits, Flags, Floats, Floats32, Kernel

from ..._readout import read_out
from .model import MOST_PARENTS, SPINS_PER_UNIFORM, STRIDE, UNIT, AngleModel

_ENTRIES = 1 << 21


def make_kernel(model: Model) -> Kernel:
    """The reference kernel of an `angle-mixture` model."""
    return _ReferenceKernel(model.payload_as(AngleModel))


def angles(model: AngleModel, hidden: Bits) -> Floats:
    """φ as shots × qubits, from shots × hidden bits. Sums of integers are exact in any order."""
    total = model.offsets + hidden[:, : len(model.steps)] @ model.steps.astype(np.float64)
    if len(model.term_steps):
        from scipy.sparse import csr_array

        entries = np.ones(len(model.term_qubits), np.int32), model.term_qubits, model.term_starts
        holds = csr_array(entries, (len(model.term_steps), model.n_hidden))
        adds = holds[:, : model.n_qubits].T.multiply(model.term_steps.astype(np.int32)).tocsr()
        size = max(1, _ENTRIES // len(model.term_steps))
        for at in range(0, len(hidden), size):
            some = hidden[at : at + size]
            with_own = (adds @ (holds @ some.T & 1)).T
            without = np.where(some[:, : model.n_qubits], adds.sum(axis=1) - with_own, with_own)
            total[at : at + size] += without
    return np.asarray(total * UNIT)


class _ReferenceKernel(Kernel):
    def __init__(self, model: AngleModel) -> None:
        self._model = model
        self.shots_per_call = max(1, min(4096, _ENTRIES // model.n_uniforms))

    def draw(self, uniforms: Floats32) -> tuple[Bits, Flags]:
        model, count = self._model, len(uniforms)
        spins, own, links, flips, parity, *noise = np.split(uniforms, model.layout[:-1], axis=1)
        words = (spins * 2**SPINS_PER_UNIFORM).astype("<u2", order="C")
        hidden = np.unpackbits(words.view(np.uint8), axis=1, bitorder="little")
        rates = np.sin(angles(model, hidden[:, : model.n_hidden]) / 2) ** 2
        outcomes = self._shared(own, links, rates) < rates
        self._flip_pairs(outcomes, flips)
        self._mend_parity(outcomes, rates, parity)
        late = np.concatenate(noise[::-1], axis=1)
        bits = read_out(outcomes.T, model.reads, model.depolarizing / 2, model.errors, late)
        return bits, np.zeros(count, np.bool_)

    def _shared(self, own: Floats32, choices: Floats32, rates: Floats) -> Floats32:
        model, shared = self._model, own.copy()
        may_share = np.abs(1 - 2 * rates[:, model.linked]) > model.link_thresholds
        for entry, qubit in enumerate(model.linked.tolist()):
            columns = np.searchsorted(model.link_bounds[entry], choices[:, entry], "right")
            shots = np.flatnonzero((columns < MOST_PARENTS) & may_share[:, entry])
            theirs = shared[shots, model.link_parents[entry, columns[shots]]]
            is_mirrored = model.link_mirrors[entry, columns[shots]]
            shared[shots, qubit] = np.where(is_mirrored, 1 - theirs, theirs)
        return shared

    def _flip_pairs(self, outcomes: Flags, uniforms: Floats32) -> None:
        model = self._model
        counts = np.searchsorted(model.flip_counts, uniforms[:, 0], "right")
        shots, events = np.nonzero(np.arange(len(model.flip_counts)) < counts[:, None])
        pairs = np.searchsorted(model.flip_bounds[:-1], uniforms[shots, 1 + events], "right")
        np.logical_xor.at(outcomes, (shots[:, None], model.flip_pairs[pairs]), True)

    def _mend_parity(self, outcomes: Flags, rates: Floats, uniforms: Floats32) -> None:
        parity = self._model.parity
        is_wrong = outcomes.sum(axis=1) % 2 != (parity < 0)
        shots = np.flatnonzero(is_wrong & (uniforms[:, 0] < abs(parity)))
        order = np.argsort(np.arange(rates.shape[1]) % STRIDE, kind="stable")
        totals = np.abs(outcomes[shots] - rates[shots])[:, order].cumsum(axis=1)
        chosen = (totals[:, :-1] <= totals[:, -1:] * uniforms[shots, 1:]).sum(axis=1)
        outcomes[shots, order[chosen]] ^= True
