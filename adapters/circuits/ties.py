"""Which qubits are tied, judged from the gates alone."""

import numpy as np

from cumsample.toolkit import Floats

from .pathsum import PathSum

# The share of a tie that survives one more step through the interaction graph.
_DECAY = 0.8


def couplings(form: PathSum) -> Floats:
    """For each pair of qubits, Σ sin² 2θ over their terms: 1 for a fully entangling gate."""
    total = np.zeros((form.n_qubits, form.n_qubits))
    for term, angle in form.terms.items():
        qubits = np.array([qubit for qubit, _ in term])
        total[qubits[:, None], qubits] += np.sin(2 * angle) ** 2
    np.fill_diagonal(total, 0)
    return total


def structural_ties(form: PathSum) -> Floats:
    """The squared correlations of a Gaussian field on the interaction graph.

    They fall with distance and add up over paths, as the outcomes' do, and cost no engine a run.
    """
    strengths = np.sqrt(couplings(form))
    scales = np.sqrt(np.maximum(strengths.sum(axis=1), 1))
    field = np.linalg.inv(np.eye(form.n_qubits) - _DECAY * strengths / np.outer(scales, scales))
    ties = (field**2 / np.outer(field.diagonal(), field.diagonal()))[
        : form.n_measured, : form.n_measured
    ]
    # Rounding keeps equal ties equal, so that every processor picks the same windows.
    rounded: Floats = ((ties + ties.T) / 2).astype(np.float32).astype(np.float64)
    return rounded
