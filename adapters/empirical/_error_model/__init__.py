"""Independent faults, found from detection events alone, and the observables that they flip."""
