"""A Gaussian state and its detectors, built and checked from each way of describing one."""
