"""The methods that sample circuits, a folder each."""
