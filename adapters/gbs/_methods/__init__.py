"""The methods that sample light, a folder each."""
