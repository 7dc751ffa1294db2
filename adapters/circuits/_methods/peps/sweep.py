"""Drawing row by row, and the amplitude of a shot.

The two walks are written once, on a few operations that act on every shot of a block.
`reference.py` does each operation at once with NumPy. `cpu.py` records them for a compiled loop.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from cumsample.toolkit import Array

from .network import Boundary, Row

#: A NumPy array that all shots share, or a backend's own tensor with a value for each shot.
Tensor = Any

_BOTH = np.ones(2, np.complex64)
_POWER_ITERATIONS = 2


class Operations(Protocol):
    """What the walks need. Each shot has a tally, which is the logarithm of a probability."""

    def contract(self, spec: str, first: Tensor, second: Tensor, conj: bool = False) -> Tensor:
        """As `numpy.einsum`. With `conj`, the second factor is conjugated."""

    def normalised(self, tensor: Tensor, tally: bool = False) -> Tensor:
        """The tensor over its norm. With `tally`, the squared norm enters the tally."""

    def orthonormal(self, matrix: Tensor) -> Tensor:
        """Gram–Schmidt on the rows. One that depends on the earlier rows becomes zero."""

    def draw(self, weights: Tensor, qubit: int) -> Tensor:
        """An outcome as a unit vector, by the real parts of two weights. It enters the tally."""


class _Link(NamedTuple):
    """A column with the drawn rows multiplied in: (outcome, left, down, right).

    Where it has no upward bond, the boundary's bond passes beside it, and is not in the tensor.
    """

    tensor: Tensor
    qubit: int
    has_down: bool


def draw_rows(
    ops: Operations, rows: Sequence[Row], below: Sequence[Boundary], rank: int, width: int
) -> None:
    """Draw every qubit. The tally is log q, the probability with which the shot is drawn.

    The drawn rows are a boundary of at most `rank`. With that multiplied in, a row is compressed
    to `width` for drawing, since its two layers cost the cube of that.
    """
    above: list[Tensor] = []
    for row, boundary in zip(rows, below, strict=True):
        chain = _chain(ops, row, above)
        tensors = iter(boundary)
        unders = [next(tensors) if link.has_down else None for link in chain]
        is_wide = above and boundary and max(link.tensor.shape[1] for link in chain) > width
        outcomes = _draw_row(ops, _narrowed(ops, chain, width) if is_wide else chain, unders)
        if boundary:
            above = _compressed(ops, _projected(ops, chain, outcomes), rank, tally=False)


def amplitude_rows(ops: Operations, rows: Sequence[Row], rank: int) -> None:
    """With the outcomes given, the tally is log |⟨x|ψ⟩|², but for a constant."""
    above: list[Tensor] = []
    for row in rows:
        chain = _chain(ops, row, above)
        outcomes = [ops.draw(_BOTH, link.qubit) if link.qubit >= 0 else None for link in chain]
        above = _compressed(ops, _projected(ops, chain, outcomes), rank, tally=True)


def _chain(ops: Operations, row: Row, above: list[Tensor]) -> list[_Link]:
    chain, tensors = [], iter(above)
    for tensor, qubit, has_up, has_down in row:
        if has_up:
            merged = ops.contract("aub,suldr->saldbr", next(tensors), tensor)
            n, a, left, down, b, right = merged.shape
            chain.append(_Link(merged.reshape(n, a * left, down, b * right), qubit, has_down))
        else:
            chain.append(_Link(tensor[:, 0], qubit, has_down))
    return chain


def _narrowed(ops: Operations, chain: list[_Link], width: int) -> list[_Link]:
    """A row with its outcomes open, at a bond dimension of at most `width`."""
    grams: list[Tensor] = [np.ones((1, 1), np.complex64)]
    for link in chain[:0:-1]:
        n, left, down, right = link.tensor.shape
        beside = grams[-1].shape[0] // right
        gram = grams[-1].reshape(beside, right, beside, right)
        half = ops.contract("arbq,sldr->albsdq", gram, link.tensor)
        gram = ops.contract("albsdq,smdq->albm", half, link.tensor, conj=True)
        grams.append(ops.normalised(gram.reshape(beside * left, -1)))
    carry, narrowed = np.ones((1, 1), np.complex64), []
    for link, gram in zip(chain, grams[::-1], strict=True):
        (n, left, down, _), kept = link.tensor.shape, carry.shape[0]
        carry = ops.contract("kal,sldr->skdar", carry.reshape(kept, -1, left), link.tensor)
        tensor = carry = ops.normalised(carry.reshape(n * kept * down, -1))
        if carry.shape[1] > width:
            tensor, carry = _split(ops, carry, gram, width)
        else:
            carry = np.eye(carry.shape[1], dtype=np.complex64)
        narrowed.append(link._replace(tensor=tensor.reshape(n, kept, down, -1)))
    return narrowed


def _draw_row(ops: Operations, chain: list[_Link], unders: list[Array | None]) -> list[Tensor]:
    """Contract from the right, keeping each outcome's part, and then draw from the left."""
    right, parts = np.ones((1, 1, 1), np.complex64), []
    for link, under in zip(chain[::-1], unders[::-1], strict=True):
        n, _, down, size = link.tensor.shape
        width, rank, _ = right.shape
        right = right.reshape(width // size, size, rank, width // size, size)
        half = ops.contract("arBbq,sldr->sdalBbq", right, link.tensor)
        if under is not None:
            half = ops.contract("sdalBbq,CdeB->sealCbq", half, under)
        both = ops.contract("sdalBbq,smdq->salBbm", half, link.tensor, conj=True)
        width = both.shape[1] * both.shape[2]
        parts.append(both.reshape(n, width, -1, width))
        right = ops.normalised(ops.contract("sxBy,s->xBy", parts[-1], _BOTH[:n]))
    # Until the first downward bond, the left part is a vector and its conjugate.
    vector, left, outcomes = np.ones(1, np.complex64), None, []
    for link, under in zip(chain, unders, strict=True):
        part, outcome = parts.pop(), None
        if link.qubit >= 0 and left is None:
            half = ops.contract("sxBy,x->sBy", part, vector).reshape(2, -1)
            outcome = ops.draw(ops.contract("sy,y->s", half, vector, conj=True), link.qubit)
        elif link.qubit >= 0:
            outcome = ops.draw(ops.contract("sxBy,xBy->s", part, left), link.qubit)
        outcomes.append(outcome)
        if not parts:
            break
        n, size, down, _ = link.tensor.shape
        if left is None:
            both = ops.contract("al,sldr->sdar", vector.reshape(-1, size), link.tensor)
            vector = ops.normalised(_chosen(ops, both, outcome).reshape(-1))
            if under is not None:
                vector = vector.reshape(down, -1)
                half = ops.contract("dx,deB->exB", vector, under[0])
                left = ops.contract("exB,ey->xBy", half, vector, conj=True)
            continue
        tensor, (width, rank, _) = _chosen(ops, link.tensor, outcome), left.shape
        left = left.reshape(width // size, size, rank, width // size, size)
        half = ops.contract("alCbm,ldr->darCbm", left, tensor)
        if under is not None:
            half = ops.contract("darCbm,CdeB->earBbm", half, under)
        left = ops.contract("darBbm,mdq->arBbq", half, tensor, conj=True)
        width = left.shape[0] * left.shape[1]
        left = ops.normalised(left.reshape(width, -1, width))
    return outcomes


def _chosen(ops: Operations, tensor: Tensor, outcome: Tensor | None) -> Tensor:
    shape = tensor.shape[1:]
    if outcome is None:
        return tensor.reshape(*shape)
    return ops.contract("s,sx->x", outcome, tensor.reshape(2, -1)).reshape(*shape)


def _projected(ops: Operations, chain: list[_Link], outcomes: list[Tensor]) -> list[_Link]:
    pairs = zip(chain, outcomes, strict=True)
    return [link._replace(tensor=_chosen(ops, link.tensor, outcome)) for link, outcome in pairs]


def _compressed(ops: Operations, chain: list[_Link], rank: int, tally: bool) -> list[Tensor]:
    """A drawn row as a boundary of at most `rank`, by the density-matrix algorithm."""
    downs = [at for at, link in enumerate(chain) if link.has_down] or [-1]
    # Right of the last downward bond there is only a vector.
    tail = np.ones(1, np.complex64)
    for link in chain[: downs[-1] : -1] if downs[-1] >= 0 else chain[::-1]:
        size, _, width = link.tensor.shape
        tail = ops.contract("ar,lr->al", tail.reshape(-1, width), link.tensor.reshape(size, width))
        tail = ops.normalised(tail.reshape(-1), tally)
    if downs[-1] < 0:
        return []
    grams, gram = {}, None
    for at in range(downs[-1], downs[0], -1):
        tensor = chain[at].tensor
        _, down, size = tensor.shape
        if gram is None:
            half = ops.contract("ar,ldr->ald", tail.reshape(-1, size), tensor).reshape(-1, down)
            gram = ops.contract("xd,yd->xy", half, half, conj=True)
        else:
            beside = gram.shape[0] // size
            half = ops.contract("arbq,ldr->albdq", gram.reshape(beside, size, beside, size), tensor)
            gram = ops.contract("albdq,mdq->albm", half, tensor, conj=True)
        width = math.isqrt(math.prod(gram.shape))
        grams[at - 1] = gram = ops.normalised(gram.reshape(width, width))
    carry, boundary = np.ones((1, 1), np.complex64), []
    for at, link in enumerate(chain[: downs[-1] + 1]):
        size, down, _ = link.tensor.shape
        kept = carry.shape[0]
        carry = ops.contract("kal,ldr->kdar", carry.reshape(kept, -1, size), link.tensor)
        carry = ops.normalised(carry.reshape(kept * down, -1), tally)
        if at == downs[-1]:
            last = ops.normalised(ops.contract("ix,x->i", carry, tail), tally)
            boundary.append(last.reshape(kept, down, 1))
        elif link.has_down:
            isometry, carry = _split(ops, carry, grams[at], rank)
            boundary.append(isometry.reshape(kept, down, -1))
    return boundary


def _split(ops: Operations, matrix: Tensor, gram: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Q and Q† · matrix, for the leading eigenvectors Q of matrix · gram · matrix†.

    Subspace iteration finds them in a fixed number of steps, so that shots stay side by side.
    """
    size, width = matrix.shape
    if size <= min(rank, width):
        return np.eye(size, dtype=np.complex64), matrix
    basis = _start(min(rank, width), size)
    for _ in range(_POWER_ITERATIONS):
        back = ops.contract("ni,iy->ny", basis, matrix, conj=True)
        forth = ops.contract("nx,ix->ni", ops.contract("ny,xy->nx", back, gram), matrix)
        basis = ops.orthonormal(forth)
    transposed = ops.contract("nio,o->in", basis.reshape(*basis.shape, 1), _BOTH[:1])
    return transposed, ops.contract("ix,ni->nx", matrix, basis, conj=True)


@functools.cache
def _start(count: int, size: int) -> Array:
    phases = np.random.default_rng(0).random((count, size))
    return np.asarray(np.exp(2j * np.pi * phases), np.complex64)
