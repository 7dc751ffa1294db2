"""The ways to the law of a few qubits. Each says what it would cost before it runs."""
