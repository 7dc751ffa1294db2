"""The reference backend: the equations as written, in float64. Tests hold the others to it."""

from cumsample.backend import ModularBackend


class NumpyBackend(ModularBackend):
    """Runs each method in plain NumPy, which is slow but easy to read."""

    name = "numpy"
