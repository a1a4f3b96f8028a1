"""Time the whole command on Calaveras, on one core, and compare its locations with NonLinLoc's."""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from benchmarks import nonlinloc
from commands import differences, nonlinloc_positions, positions
from synthetic import SHARED

FOLDER = SHARED / "calaveras"
COMMAND = "locate picks.obs --stations stations.in --model model.csv --model-error 0.1 -o out.csv"


def main():
    if not FOLDER.is_dir():
        print("The Calaveras data are not in ../shared, so this benchmark is skipped.")
        return
    compare = nonlinloc.available()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for file in FOLDER.iterdir():
            shutil.copyfile(file, folder / file.name)
        for misfit in ("gaussian", "edt"):
            command = [sys.executable, "-m", "obspy_hypoloc", *COMMAND.split(), "--workers", "1"]
            runs = [nonlinloc.timed([*command, "--misfit", misfit], folder) for _ in range(4)]
            ours = np.median(runs[1:])  # The first run warms the caches.
            theirs = nonlinloc_positions(folder / f"nonlinloc-{misfit}.hyp")
            gaps = np.percentile(differences(positions(folder / "out.csv"), theirs), [50, 95], 1)
            print(f"{misfit}: {ours:.2f} s")
            print(
                "  from NonLinLoc, horizontal and depth, km: median {}, 95% {}".format(
                    *gaps.round(3)
                )
            )
            if compare:
                seconds = nonlinloc.run(f"{misfit}.in", folder)
                print(f"  NLLoc: {seconds:.1f} s, {seconds / ours:.1f} times as long")
