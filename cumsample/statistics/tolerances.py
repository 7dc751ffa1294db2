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
#: The error of the variance along an extreme direction: relative, and the least in absolute terms.
DIRECTION, DIRECTION_FLOOR = 0.15, 0.003
#: The absolute error of the probability of one value of the total, or that a parity is odd.
TOTAL = 0.02
#: The largest gap between the cumulative distributions of the total.
CUMULATIVE = 0.03
