import tracemalloc

import numpy as np
import pytest
from synthetic import HALF_SPACE, error_km, event_at, network, source_at, spiral

import obspy_hypoloc as hl

STATIONS, SOURCE = network(spiral(2000, 60)), source_at(6, -9, 10)
EVENT = event_at(SOURCE, STATIONS, HALF_SPACE, "P", 0.05)


def test_the_order_of_a_thousand_stations_stands_for_all():
    # Only exact picks promise that the source satisfies every one of half a million constraints.
    exact = event_at(SOURCE, STATIONS, HALF_SPACE, "P")
    bounds = hl.arrival_order_bounds(exact, STATIONS, HALF_SPACE)
    assert 0.95 < bounds.constraints / (1000 * 999 / 2) <= 1
    assert bounds.contains(*SOURCE[:2]) and np.ptp(bounds.latitude) < 0.1


@pytest.mark.slow
def test_lomnitz_nava_holds_no_matrix_of_pairs():
    hl.locate(EVENT, STATIONS, HALF_SPACE, method="lomnitz-nava")  # Compiles.
    tracemalloc.start()
    origin = hl.locate(EVENT, STATIONS, HALF_SPACE, method="lomnitz-nava")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2000**2 and error_km(origin, SOURCE) < 0.3
