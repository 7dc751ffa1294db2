"""What every shot of a circuit obeys, in terms of its bits."""

import numpy as np

from cumsample.toolkit import Conserved

from .charges import fixed_counts
from .families import family
from .parities import fixed_parities
from .source import CircuitSource


def conserved(source: CircuitSource) -> list[Conserved]:
    """Fixed parities and numbers of ones, among the bits that no noise touches."""
    readout = source.readout
    unwritten = np.flatnonzero(readout.qubits < 0)
    rules = [Conserved("the unwritten bits", unwritten, 0)] if len(unwritten) else []
    if source.noise is not None:
        return rules
    bit_of: dict[int, int] = {}
    for bit in np.flatnonzero(readout.damping == 1).tolist():
        if (first := bit_of.setdefault(int(readout.qubits[bit]), bit)) != bit:
            rules.append(Conserved("a repeated measurement", [first, bit], 0, 2))
    if not bit_of:
        return rules
    for qubits, value in fixed_parities(source.form, bit_of):
        rules.append(Conserved("a parity", sorted(map(bit_of.__getitem__, qubits)), value, 2))
    for qubits, value in fixed_counts(source.form) if family(source.form) == "general" else ():
        if all(qubit in bit_of for qubit in qubits):
            bits = sorted(map(bit_of.__getitem__, qubits))
            rules.append(Conserved("a number of ones", bits, value))
    return rules
