"""Networks on which coverage is measured, by the tests and by the benchmarks."""

from obspy.core.event import Event
from synthetic import CRUST, HALF_SPACE, event_at, network, source_at, spiral

SURROUNDING = network(spiral(12, 50, relief_m=1000))
#: Like Biala in Sambridge and Kennett (1986): one near station, and the rest in a line.
BIALA = network(
    [(3, 1.5), (-20, -41), (-31, -59), (-42, -85), (-58, -117), (-76, -150), (29, 60), (52, 103)]
)


def surrounded_event(rng):
    """Source, event, stations and model. Errors are Gaussian, and of the stated size."""
    source = source_at(*rng.uniform(-15, 15, 2), rng.uniform(4, 14))
    return source, event_at(source, SURROUNDING, CRUST, error=0.05, rng=rng), SURROUNDING, CRUST


def biala_event(rng):
    """With the paper's errors of 0.1 s for P and 0.2 s for S, and S at half of the stations."""
    source = source_at(*rng.uniform(-4, 4, 2), rng.uniform(0, 10))
    p = event_at(source, BIALA, phases="P", error=0.1, rng=rng).picks
    s = event_at(source, BIALA, phases="S", error=0.2, rng=rng).picks
    return source, Event(picks=p + s[::2]), BIALA, HALF_SPACE
