"""A window model whose bits also see the Hamming weight drawn so far."""
