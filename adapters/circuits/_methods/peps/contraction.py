"""The product of two tensors, written as for `numpy.einsum` and done by one matrix product."""

import functools
from math import prod
from typing import NamedTuple

from cumsample.toolkit import Array


class Labels(NamedTuple):
    """The labels of both factors and of the result, and the part that each label plays."""

    first: str
    second: str
    result: str
    batch: str
    rows: str
    summed: str
    columns: str


@functools.cache
def parsed(spec: str) -> Labels:
    """Read a formula such as "ab,bc->ac"."""
    first, second, result = spec.replace("->", ",").split(",")
    batch = "".join(label for label in first if label in second and label in result)
    rows = "".join(label for label in first if label not in second)
    summed = "".join(label for label in first if label not in result)
    columns = "".join(label for label in second if label not in first)
    return Labels(first, second, result, batch, rows, summed, columns)


@functools.cache
def _axes(spec: str) -> tuple[list[int], list[int], list[int]]:
    first, second, result, batch, rows, summed, columns = parsed(spec)
    return (
        [first.index(label) for label in batch + rows + summed],
        [second.index(label) for label in batch + summed + columns],
        [(batch + rows + columns).index(label) for label in result],
    )


def contract(spec: str, first: Array, second: Array) -> Array:
    """As `numpy.einsum`. A label that both factors and the result have is broadcast."""
    labels, (one, other, last) = parsed(spec), _axes(spec)
    first, second = first.transpose(one), second.transpose(other)
    n_batch, n_rows, n_summed = len(labels.batch), len(labels.rows), len(labels.summed)
    rows, columns = first.shape[n_batch : n_batch + n_rows], second.shape[n_batch + n_summed :]
    product: Array = first.reshape(*first.shape[:n_batch], prod(rows), -1) @ second.reshape(
        *second.shape[:n_batch], -1, prod(columns)
    )
    return product.reshape(product.shape[:n_batch] + rows + columns).transpose(last)
