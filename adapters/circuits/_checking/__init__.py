"""What the check compares for a circuit: which subsets, and what stands in for exact values."""
