"""How far shots may be from their source. The check, `validate` and the fits share these."""

#: The absolute error of a bit's rate, or of the probability of one event.
RATE = 0.01
#: The absolute error of one pair's correlation coefficient.
CORRELATION = 0.05
#: The relative error of a variance.
VARIANCE = 0.05
#: The fraction of shots that may be patterns of probability zero.
IMPOSSIBLE = 0.001
#: For each order, how far from 1 the slope of the shots' cumulants against the true ones may be.
SLOPES = {2: 0.03, 3: 0.05}
