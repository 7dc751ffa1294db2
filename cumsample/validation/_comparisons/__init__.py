"""The statistical tests that hold for any source."""
