"""Run an NLLoc that is on PATH, for comparison."""

import os
import shutil
import subprocess
import time

PROGRAMS = ("Vel2Grid", "Grid2Time", "NLLoc")
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def available():
    if all(shutil.which(program) for program in PROGRAMS):
        return True
    print("NonLinLoc is not on PATH, so the comparison with it is skipped.")
    return False


def timed(command, folder):
    """Wall-clock seconds of a command that must succeed."""
    started = time.perf_counter()
    subprocess.run(command, cwd=folder, env=ONE_THREAD, check=True, capture_output=True)
    return time.perf_counter() - started


def run(control_file, folder):
    """Build the grids and locate. Returns the seconds that NLLoc alone took."""
    for name in ("model", "time", "loc"):
        (folder / name).mkdir(exist_ok=True)
    return [timed([program, control_file], folder) for program in PROGRAMS][-1]
