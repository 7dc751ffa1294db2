"""The slope over every subset of an order, without storing the shots' cumulants."""
