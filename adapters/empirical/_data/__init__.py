"""A device's shots: reading them, joining their observables, and statistics that compare them."""
