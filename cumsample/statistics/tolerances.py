"""How far shots may be from their source. The check, `validate` and the fits share these."""

#: The error of a mean, in standard deviations of the quantity.
MEAN = 0.05
#: The total variation distance between two distributions, beyond what shot noise gives.
DISTANCE = 0.02
#: The absolute error of the probability that a parity is odd.
PARITY = 0.02
#: The same for a surrogate of shots that never break the parity, and of shots that sometimes do.
EXACT_PARITY, NOISY_PARITY = 0.005, 0.03
#: The factor by which the probability of a rare total may be too large or too small.
TAIL_FACTOR = 1.5
#: The root mean square error of the cumulants of one order, relative to that of the true ones.
MISFIT = 0.1
#: That error in absolute terms: for rates, and for higher orders whose true cumulants are all zero.
RATE_MISFIT, ZERO_MISFIT = 0.005, 0.001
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
#: The relative errors of the mean and of the variance of a quantity that the user named.
PRESERVED_MEAN, PRESERVED_VARIANCE = 0.01, 0.03
