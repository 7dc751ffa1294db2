"""Boson sampling with photon-number states at the inputs."""
