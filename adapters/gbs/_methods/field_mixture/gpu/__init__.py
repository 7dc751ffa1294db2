"""The field mixture on a GPU."""
