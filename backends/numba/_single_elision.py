"""Single elision, with shots side by side. Each step reads G and E1 once."""

from cumsample import Model
from cumsample.toolkit import Floats32, Kernel
from cumsample.toolkit.jit import Vector, compiled_bare, fma, inlined, load_one, splat

from ._elision_chain import (
    Cumulants,
    ElisionKernel,
    Marginals,
    draw_spin,
    extend,
    make_marginals,
    pair_bias,
    row_of,
)
from .toolkit import add, choose2, choose3, get, put


def make_kernel(model: Model) -> Kernel:
    """The compiled kernel of a single-elision model."""
    return ElisionKernel(model, _walk, lambda: (make_marginals(model.n_bits),))


@inlined
def _two_rows(cumulants: Cumulants, marginals: Marginals, n: int, i: int) -> Vector:
    """Sum the terms whose largest earlier bit is i or i + 1, and return their part of B."""
    _, weights, G, E1, G_sums, E1_sums = marginals
    pairs, triples = choose2(n), row_of(cumulants, 3, choose3(n))
    low, high, higher = choose2(i), choose2(i + 1), choose2(i + 2)
    low_weight, high_weight = get(weights, i), get(weights, i + 1)
    low_pair = load_one(cumulants.order2, pairs + i) * low_weight
    high_pair = load_one(cumulants.order2, pairs + i + 1) * high_weight

    # The longer row's last entry has no partner.
    last = get(E1, high + i)
    low_sum, high_sum = splat(0), load_one(cumulants.order2, pairs + i) * last
    low_bias, high_bias = splat(0), load_one(cumulants.order3, triples + high + i) * last
    for j in range(i):
        lower, upper = get(E1, low + j), get(E1, high + j)
        pair = load_one(cumulants.order2, pairs + j)
        low_sum += pair * lower
        high_sum += pair * upper
        low_bias += load_one(cumulants.order3, triples + low + j) * lower
        high_bias += load_one(cumulants.order3, triples + high + j) * upper
        put(E1_sums, j, fma(low_pair, lower, fma(high_pair, upper, get(E1_sums, j))))
        total = fma(high_pair, get(G, higher + j), get(G_sums, j))
        put(G_sums, j, fma(low_pair, get(G, high + j), total))
    add(E1_sums, i, low_weight * low_sum + high_pair * last)
    add(E1_sums, i + 1, high_weight * high_sum)
    add(G_sums, i, low_pair + high_pair * get(G, higher + i))
    add(G_sums, i + 1, high_pair)
    return low_weight * low_bias + high_weight * high_bias


@compiled_bare
def _walk(cumulants: Cumulants, draws: Floats32, clipped: Floats32, marginals: Marginals) -> None:
    for group in range(len(draws)):
        for n in range(len(cumulants.zero)):
            bias = pair_bias(cumulants, marginals, n, splat(0))
            if n & 1:
                first_pair = load_one(cumulants.order2, choose2(n))
                add(marginals.G_sums, 0, first_pair * get(marginals.weights, 0))
            # The direction alternates, so that each step starts on rows that are still cached.
            for i in range(0, n - 1, 2):
                bias += _two_rows(cumulants, marginals, n, n - 2 - i if n & 1 else i)
            z_n, rescale = draw_spin(cumulants, n, bias, draws[group], clipped[group])
            extend(marginals, n, z_n, rescale)
