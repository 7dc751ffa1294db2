"""What is known about a circuit before it is sampled, and so what its shots are checked against."""
