"""The photon chain in Numba."""
