"""The `field-mixture` method: its model, its NumPy reference and its fast kernels."""
