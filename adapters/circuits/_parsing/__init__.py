"""From a circuit file or a Qiskit circuit to the path sum that everything else works on."""
