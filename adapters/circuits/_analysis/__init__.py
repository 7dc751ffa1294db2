"""What is known about a circuit before it is sampled."""
