"""Error models that repeat from round to round: a prior's mechanisms, their rates, and leakage."""
