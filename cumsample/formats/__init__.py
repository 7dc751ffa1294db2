"""Reading and writing shots: arrays, counts, devices' results and files.

The guide to file formats defines each format. In memory, bit i of a shot is column i.
"""

from ._qiskit import to_bit_array, to_counts
from ._reading import open_shots, read_shots
from ._stream import ShotStream
from ._writing import write_shots

__all__ = ["ShotStream", "open_shots", "read_shots", "to_bit_array", "to_counts", "write_shots"]
