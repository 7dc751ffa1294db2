"""Baselines for a surrogate. Each returns the log-probability of held-out shots."""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.special import log_expit
from sklearn.linear_model import LogisticRegression


def independent_bits(shots, held_out):
    rates = (shots.sum(axis=0) + 0.5) / (len(shots) + 1)
    return np.log(np.where(held_out, rates, 1 - rates)).sum(axis=1)


def chow_liu_tree(shots, held_out):
    """The tree of greatest mutual information (Chow and Liu, 1968)."""
    values = np.array([1 - shots, shots], np.float64)
    # joint[a, b, i, j] is the probability that bit i is a and bit j is b.
    joint = (values.transpose(0, 2, 1)[:, None] @ values + 0.5) / (len(shots) + 2)
    first, second = joint.sum(axis=1, keepdims=True), joint.sum(axis=0, keepdims=True)
    information = (joint * np.log(joint / (first * second))).sum(axis=(0, 1))
    # Positive weights, since the solver reads 0 as no edge.
    tree = minimum_spanning_tree(np.triu(1 - information, 1))
    order, parents = breadth_first_order(tree, 0, directed=False)
    children, conditional = order[1:], joint / first
    above = parents[children]
    probabilities = conditional[held_out[:, above], held_out[:, children], above, children]
    return independent_bits(shots[:, :1], held_out[:, :1]) + np.log(probabilities).sum(axis=1)


def logistic_autoregression(shots, held_out):
    """Each bit regressed on all those before it."""
    total = independent_bits(shots[:, :1], held_out[:, :1])
    for bit in range(1, shots.shape[1]):
        regression = LogisticRegression(solver="newton-cholesky").fit(shots[:, :bit], shots[:, bit])
        log_odds = regression.decision_function(held_out[:, :bit])
        total += log_expit(np.where(held_out[:, bit], log_odds, -log_odds))
    return total
