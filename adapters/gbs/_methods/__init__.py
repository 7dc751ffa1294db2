"""The methods that sample Gaussian states, a folder each."""
