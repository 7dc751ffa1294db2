"""The methods that suit any source. Their kernels are in the backends."""
