"""What an adapter's own statistics of shots are made from."""

from ._packed import checked_counts, checked_weights, packed_columns, popcount

__all__ = ["checked_counts", "checked_weights", "packed_columns", "popcount"]
