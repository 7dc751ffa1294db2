"""The exact statistics of the detectors of a Gaussian state."""
