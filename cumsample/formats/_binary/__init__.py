"""Readers of NumPy, Stim, HDF5, MATLAB, Parquet and Excel files."""
