"""The `paths` method: circuits gate by gate, with amplitudes from belief propagation."""
