"""The field mixture on the CPU."""
