"""What an adapter's own statistics of shots are made from.

`checked_counts` and `checked_weights` check one number for each shot. `packed_columns` packs 64
shots into each word, and `popcount` counts the ones of a word in a compiled kernel.
"""

from ._packed import checked_counts, checked_weights, packed_columns, popcount

__all__ = ["checked_counts", "checked_weights", "packed_columns", "popcount"]
