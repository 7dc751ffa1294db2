"""What kind of circuit a path sum is."""

import itertools

from cumsample.toolkit import Array

from .pathsum import PathSum


def family(form: PathSum) -> str:
    """One of "product", "IQP", "QAOA" or "general"."""
    if not form.terms:
        return "product"

    def balanced(matrices: list[Array]) -> bool:
        return all(abs(abs(matrix[0, 0]) ** 2 - 0.5) < 1e-6 for matrix in matrices)

    chains = [form.chains[qubit] for qubit in {qubit for term in form.terms for qubit, _ in term}]
    if not balanced([chain[0] for chain in chains]):
        return "general"
    if form.depth == 1:
        return "IQP" if balanced([chain[-1] for chain in chains]) else "QAOA"
    return "QAOA" if repeats_a_layer(form) else "general"


def repeats_a_layer(form: PathSum) -> bool:
    """Whether each layer has the first one's terms, but for those that no measured qubit sees.

    That holds for QAOA, for its warm starts, and for Trotter steps of an Ising model.
    """
    first = {tuple(q for q, _ in term) for term in form.terms if not any(p for _, p in term)}
    joined = {pair for qubits in first for pair in itertools.combinations(qubits, 2)}
    for term in form.terms:
        qubits, places = zip(*term, strict=True)
        if len(set(places)) > 1 or not joined.issuperset(itertools.combinations(qubits, 2)):
            return False
    return True


def structure(form: PathSum) -> str:
    """A circuit's form in words."""
    if not form.terms:
        return "independent qubits"
    name = {"IQP": "IQP", "QAOA": f"QAOA at p = {form.depth}"}.get(
        family(form), f"a general circuit of {form.depth} layer{'s' * (form.depth > 1)}"
    )
    return f"{name} on {form.n_qubits} qubits, {len(form.terms):,} terms of degree ≤ {form.degree}"
