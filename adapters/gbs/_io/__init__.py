"""Readers for the files that describe a state: matrices, lists and graphs."""
