"""Readers of text: decoding, finding a table, and reading shots, matrices or JSON from it."""
