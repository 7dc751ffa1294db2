"""A window model whose bits also see the number of ones drawn so far."""
