"""How strongly the qubits are correlated, judged from the gates alone."""

import attrs
import numpy as np

from cumsample.toolkit import Floats

from .._parsing.pathsum import PathSum, family

# The fraction of a correlation that survives one more step through the interaction graph.
_DECAY = 0.8


def couplings(form: PathSum) -> Floats:
    """For each pair of qubits, Σ sin² 2θ over their terms: 1 for a fully entangling gate."""
    return form.pair_sums(np.sin(2 * form.flat.angles) ** 2)


def structural_correlations(form: PathSum) -> Floats:
    """The squared correlations of a Gaussian field on the interaction graph.

    They fall with distance and add up over paths, as the outcomes' do, and cost no engine a run.
    """
    strengths = np.sqrt(couplings(form))
    scales = np.sqrt(np.maximum(strengths.sum(axis=1), 1))
    field = np.linalg.inv(np.eye(form.n_qubits) - _DECAY * strengths / np.outer(scales, scales))
    squares = (field**2 / np.outer(field.diagonal(), field.diagonal()))[
        : form.n_measured, : form.n_measured
    ]
    # Rounding keeps equal values equal, so that every processor picks the same parent sets.
    rounded: Floats = ((squares + squares.T) / 2).astype(np.float32).astype(np.float64)
    return rounded


# Past this strength a layer, most of a circuit's structure lies in orders that no pilot can see.
_SCRAMBLING = 1.5
# In a general circuit each gate may be a layer of its own, so the whole counts too.
_SCRAMBLING_IN_ALL = 4.0


@attrs.frozen
class Profile:
    """`strength` is a qubit's mean Σ sin² 2θ over its couplings, shrunk as noise shrinks a cumulant
    of order 4. `degree` is the number of equal couplings that would be as spread out as these.
    """

    family: str
    depth: int
    degree: float
    strength: float

    @classmethod
    def of(cls, form: PathSum, damping: Floats) -> "Profile":
        """`damping` is the factor by which noise shrinks each bit's cumulants."""
        weights = couplings(form)[: form.n_measured]
        loads = weights.sum(axis=1)
        if not loads.any():
            return cls("product", 0, 0.0, 0.0)
        degree = (loads**2).sum() / (weights**2).sum()
        noise = np.mean(damping[damping != 0] ** 4) if damping.any() else 0.0
        # Rounding keeps a regular graph on one side of a threshold on every processor.
        strength = round(float(loads[loads > 0].mean() * noise), 9)
        return cls(family(form), form.depth, round(float(degree), 9), strength)

    @property
    def is_strong(self) -> bool:
        """Whether shots may be poor even where their low orders are right."""
        most = _SCRAMBLING_IN_ALL if self.family == "general" else np.inf
        return self.strength > min(_SCRAMBLING * self.depth, most)

    def caveats(self) -> tuple[str, ...]:
        """A sentence, if it is strong."""
        if not self.is_strong:
            return ()
        return (
            f"This circuit entangles strongly (strength {self.strength:.2g}, degree "
            f"{self.degree:.0f}), so it has large cumulants of high order, which no approximate "
            "method here reproduces and no pilot can see. Rely on these shots for averages over a "
            "few bits, and not for the probabilities of whole patterns.",
        )
