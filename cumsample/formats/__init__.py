"""Shots in and out: arrays, counts and files. docs/formats.md defines each format."""

from ._qiskit import to_bit_array, to_counts
from ._reading import open_shots, read_shots
from ._stream import ShotStream
from ._writing import write_shots

__all__ = ["ShotStream", "open_shots", "read_shots", "to_bit_array", "to_counts", "write_shots"]
