"""The ways to the distribution of a few qubits. Each says what it would cost before it runs."""
