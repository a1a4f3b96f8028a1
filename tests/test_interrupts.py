"""Ctrl-C during a compiled search must reach the caller, whatever the search is doing."""

import subprocess
import sys

import pytest
from commands import DATA

PROGRAM = """
import random, signal, sys, threading
import obspy, obspy_hypoloc as hl

signal.signal(signal.SIGINT, signal.default_int_handler)
event, stations = obspy.read_events("picks.obs")[0], obspy.read_inventory("stations.txt")


class Repeated:
    name, times = "repeated", 1

    def solve(self, problem):
        if self.times > 1:
            delay_s = random.uniform(0.001, 0.02)
            threading.Timer(delay_s, signal.raise_signal, [signal.SIGINT]).start()
        return [hl.Octree().solve(problem) for _ in range(self.times)][-1]


options = {"model": hl.read_model("model.csv"), "method": Repeated(), "misfit": sys.argv[1]}
hl.solve(event, stations, **options)
Repeated.times = 500
random.seed(0)
for _ in range(30):
    try:
        hl.solve(event, stations, **options)
        sys.exit("an interrupt was lost")
    except KeyboardInterrupt:
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
"""


@pytest.mark.slow
@pytest.mark.parametrize("misfit", ["jeffreys", "l1"], ids=["compiled", "in Python"])
def test_every_interrupt_arrives_as_itself(misfit):
    done = subprocess.run([sys.executable, "-c", PROGRAM, misfit], cwd=DATA, capture_output=True)
    assert done.returncode == 0 and b"Traceback" not in done.stderr, done.stderr.decode()
