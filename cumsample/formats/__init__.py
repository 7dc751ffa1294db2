"""Reading and writing shots: arrays, counts, devices' results and files.

The guide to file formats defines each format. In memory, bit i of a shot is column i.

Notes
-----
`CumulantTable.save` and `Model.save` write the following file, which NumPy alone can read. It holds
no pickle, and its numbers are little-endian. It starts with ``CUMSAMPL`` and three uint32: the
format version (1), the header's length L, and the header's CRC-32. The header is JSON, padded with
spaces until 20 + L is a multiple of 64. The arrays follow in C order, each at a multiple of 64.

The header's ``kind`` is "table" or "model". Its ``arrays`` give each array's ``dtype``, ``shape``,
``offset`` from byte 20 + L, and ``crc32``. Its ``settings`` depend on the kind.

A table has the settings ``source_hash`` and ``caveats``, and the flat arrays ``order1``, ``order2``
and so on. The spin cumulant of bits i > j > k is entry C(i,3) + C(j,2) + k of ``order3``, and
likewise for other orders.

A model has the settings ``method``, ``order``, ``source_hash``, ``floor``, ``draw_order`` (null, or
the column of each bit that is drawn), ``reason``, ``caveats``, ``details`` and ``payload``. The
payload is the data that the method samples from, such as a ``table``, ``network``,
``fitted-network``, ``counted-network``, ``field``, ``displacement-mixture``, ``affine-space`` or
``parts``. It has its own ``kind`` and ``settings``, and the file's arrays are its arrays. The
docstring of each class in a method's ``payloads`` defines them.

Examples
--------
>>> import json, struct
>>> from pathlib import Path
>>> import numpy as np
>>> from cumsample import CumulantTable
>>> _ = CumulantTable([[0.1, 0.2, 0.3], [0.01, 0.02, 0.03]]).save("saved-table")
>>> data = Path("saved-table").read_bytes()
>>> magic, version, length, checksum = struct.unpack_from("<8sIII", data)
>>> entry = json.loads(data[20 : 20 + length])["arrays"]["order2"]
>>> np.frombuffer(data, entry["dtype"], entry["shape"][0], 20 + length + entry["offset"]).tolist()
[0.01, 0.02, 0.03]
"""

from ._qiskit import to_bit_array, to_counts
from ._reading import open_shots, read_shots
from ._stream import ShotStream
from ._writing import write_shots

__all__ = ["ShotStream", "open_shots", "read_shots", "to_bit_array", "to_counts", "write_shots"]
