"""`paths` in plain NumPy: the definition that the compiled kernel is held to."""

import numpy as np

from cumsample import Model
from cumsample.toolkit import Array, Bits, Flags, Floats32, Kernel

from .model import FLOOR, PathsModel
from .schedule import DRAW, OPEN, SEND

_MAX_ENTRIES = 1 << 22


def make_kernel(model: Model) -> Kernel:
    """The reference kernel of a `paths` model."""
    return _ReferenceKernel(model.payload_as(PathsModel))


class _ReferenceKernel(Kernel):
    def __init__(self, model: PathsModel) -> None:
        self._model = model
        entries = 2 * (1 << np.diff(model.layer_starts)).sum() + model.n_uniforms
        self.shots_per_call = int(np.clip(_MAX_ENTRIES // (entries + model.recipe.size), 1, 4096))

    def draw(self, uniforms: Floats32) -> tuple[Bits, Flags]:
        shots = _Shots(self._model, uniforms)
        actions = {SEND: shots.send, OPEN: shots.open, DRAW: shots.draw}
        with np.errstate(all="ignore"):
            for kind, *numbers in self._model.steps.tolist():
                actions[kind](*numbers)
        return self._model.read_out(shots.values, uniforms), shots.lost


class _Shots:
    """Arrays have a row for each shot, and a column for each path or entry of a message."""

    def __init__(self, model: PathsModel, uniforms: Floats32) -> None:
        self._model, self._uniforms, count = model, uniforms, len(uniforms)
        self._weights = np.broadcast_to(model.weights(uniforms), (count, model.recipe.size))
        ones = np.ones((count, 1), complex)
        # A node's own factor is `_own`, times `_tails` on its last digit.
        self._own = [ones] * len(model.digits)
        self._tails = [ones] * len(model.digits)
        self._messages = [ones] * len(model.targets)
        self.values = np.zeros((count, model.n_qubits), np.uint8)
        self.lost = np.zeros(count, np.bool_)

    def send(self, edge: int, layers: int, _: int) -> None:
        node = self._model.targets[edge ^ 1]
        paths = np.arange(self._own[node].shape[1])
        tail = self._tails[node][:, paths * self._tails[node].shape[1] // len(paths)]
        cavity = self._belief(node, self._own[node] * tail, without=edge ^ 1)
        message = np.zeros((len(cavity), 1 << layers), complex)
        np.add.at(message.T, self._slots(edge ^ 1, len(paths), 1 << layers), cavity.T)
        for layer in range(layers):
            first = self._model.layer_starts[edge >> 1]
            matrix = self._matrix(self._model.matrices[first + layer])
            halves = message.reshape(len(message), -1, 2, 1 << layer)
            message = np.einsum("sba,shal->shbl" if edge & 1 else "sab,shal->shbl", matrix, halves)
        self._messages[edge] = message.reshape(len(message), -1) + FLOOR

    def open(self, node: int, digits: int, place: int) -> None:
        own = self._own[node]
        if node < self._model.n_qubits:
            last = 2 * np.arange(own.shape[1]) // own.shape[1]
            factor = self._matrix(place)[:, :, last]
            self._tails[node] = np.eye(2)[self.values[:, node]]
        else:
            factor = self._weights[:, place : place + (1 << digits), None]
        self._own[node] = (factor * own[:, None]).reshape(len(own), -1)

    def draw(self, qubit: int, gate: int, is_rough: int) -> None:
        belief, matrix = self._belief(qubit, self._own[qubit]), self._matrix(4 * gate)
        before = np.stack([half.sum(axis=1) for half in np.array_split(belief, 2, axis=1)], axis=1)
        zero, one = np.abs(np.einsum("sab,sb->as", matrix, before)) ** 2
        self.lost |= ~(zero + one > 0)
        probability = zero / (zero + one)
        probability += (
            is_rough
            * self._model.sharpening
            * probability
            * (1 - probability)
            * (2 * probability - 1)
        )
        self.values[:, qubit] = ~(self._uniforms[:, gate] < probability)
        row = matrix[np.arange(len(matrix)), self.values[:, qubit]]
        self._tails[qubit] = row[:, : belief.shape[1]]

    def _belief(self, node: int, own: Array, without: int = -1) -> Array:
        for edge in np.flatnonzero(self._model.targets == node).tolist():
            if edge != without:
                message = self._messages[edge]
                own = own * message[:, self._slots(edge, own.shape[1], message.shape[1])]
                own /= np.linalg.norm(own, axis=1, keepdims=True)
        return own

    def _slots(self, edge: int, n_paths: int, size: int) -> Array:
        """The entry of a message for each path of its target. It ignores the layers it lacks."""
        start = self._model.slot_starts[edge]
        return np.asarray(self._model.slots[start : start + n_paths] & (size - 1))

    def _matrix(self, place: int) -> Array:
        return self._weights[:, place : place + 4].reshape(-1, 2, 2)
