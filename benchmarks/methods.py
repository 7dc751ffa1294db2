"""On Jiuzhang 2.0: the cost of `auto`'s check, and the speed of the methods not chosen."""

from common import (
    jiuzhang,
    report,
    report_rate,
    report_threads,
    shots_per_second,
    timed,
    times_in_turn,
    typical,
    yardstick,
)

from cumsample import Sampler
from cumsample._sampling.feasibility import prepared
from cumsample.domain import domain_of

# `vector_width.py` times cavity 2 and 3 and mixture 2, and `elision.py` the elisions.
CASES = [("field-mixture", 3), ("mixture", 3), ("cavity", 4), ("window", 7)]


def cost_of_the_check():
    """Each call gets a source of its own, which has computed nothing yet."""
    whole, model = times_in_turn(
        lambda: Sampler(jiuzhang("P65-5")),
        lambda: Sampler(prepared(domain_of(jiuzhang("P65-5")), "field-mixture", 2)),
    )
    report("P65-5: preparing auto", typical(whole, "{:.2f} s"))
    report("of which choosing and checking", typical(whole - model, "{:.2f} s"), "1 s")


def main():
    yardstick()
    cost_of_the_check()
    source = jiuzhang("P65-5")
    for method, order in CASES:
        sampler, seconds = timed(Sampler, source, method, order)
        rate = shots_per_second(sampler, seconds=1)
        report_rate(f"P65-5, {method} {order} (set-up {seconds:.1f} s)", rate)
    report_threads("P65-5, auto", Sampler(source).model, 0.5)


if __name__ == "__main__":
    main()
