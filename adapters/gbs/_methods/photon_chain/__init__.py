"""The `photon-chain` method: its model, its NumPy reference and its fast kernel."""
