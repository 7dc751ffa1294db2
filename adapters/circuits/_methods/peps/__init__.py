"""The `peps` method: a tensor network on the circuit's coupling graph, drawn row by row."""
