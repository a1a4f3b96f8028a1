"""``hypoloc locate`` streams, and a run that is killed goes on where it stopped."""

import json
import re
import shutil
import signal
import subprocess
import sys

import pytest
from commands import DATA, hypoloc, repeated_example
from lxml import etree

from obspy_hypoloc.io import checkpoint, inputs
from obspy_hypoloc.pipeline import catalog

# Dies with no chance to tidy up, part of the way through writing its fourth batch.
DOOMED = """
import os, signal, sys
from obspy_hypoloc.cli.main import main
from obspy_hypoloc.io import checkpoint
from obspy_hypoloc.pipeline.catalog import TableLocator
TableLocator.batch_picks, checkpoint.INTERVAL_S = 100, 0
write, calls = checkpoint.ResumableFile.write, []
def doomed(self, data, events=0):
    calls.append(events)
    if len(calls) == 4:
        self._file.write(data[: len(data) // 2])
        self._file.flush()
        os.kill(os.getpid(), signal.SIGKILL)
    write(self, data, events)
checkpoint.ResumableFile.write = doomed
main(sys.argv[1:])
"""
COMMAND = [
    "locate",
    "many.obs",
    "--stations",
    "stations.txt",
    "--model",
    "model.csv",
    "--method",
    "geiger",
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for name in ("stations.txt", "model.csv"):
        shutil.copy(DATA / name, tmp_path)
    repeated_example(tmp_path, 2)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(catalog.TableLocator, "batch_picks", 100)
    return tmp_path


def stop_part_way(monkeypatch, *command):
    write = checkpoint.ResumableFile.write

    def interrupt(self, data, events=0):
        if self.events > 10:
            raise KeyboardInterrupt
        write(self, data, events)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "INTERVAL_S", 0)
        patch.setattr(checkpoint.ResumableFile, "write", interrupt)
        assert "--resume" in hypoloc(*command, status=1).stderr


@pytest.fixture
def interrupted(monkeypatch):
    stop_part_way(monkeypatch, *COMMAND, "-o", "out.csv")


def timeless(path):
    return re.sub(r"<creationTime>.*?<", "", path.read_text())


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["csv", "xml"])
def test_a_killed_run_resumes_to_the_same_output(folder, ending):
    output = folder / f"out.{ending}"
    whole = hypoloc(*COMMAND, "-o", output).stderr
    expected = timeless(output)
    output.unlink()
    killed = subprocess.run([sys.executable, "-c", DOOMED, *COMMAND, "-o", output, "--workers=2"])
    assert killed.returncode == -signal.SIGKILL and not output.exists()
    resumed = hypoloc(*COMMAND, "-o", output, "--resume").stderr
    assert re.search(r"Resuming after 1\d events", resumed)
    assert timeless(output) == expected
    assert resumed.partition(" s; ")[2] == whole.partition(" s; ")[2]
    assert not list(folder.glob(".*"))


def test_a_resumed_run_gives_the_whole_account(folder, monkeypatch):
    picks = folder / "many.obs"
    picks.write_text(re.sub(r" S( .*\n.*) P ", r" S\1 PKP ", picks.read_text()))
    (folder / "terms.csv").write_text("station,phase,correction_s\nEX01,P,0.1\nNONE,P,0.1\n")
    command = (*COMMAND, "--corrections", "terms.csv", "-o", "out.csv", "--workers=1")
    whole = hypoloc(*command).stderr
    assert "no phase PKP" in whole and "NONE" in whole
    stop_part_way(monkeypatch, *command)
    first, _, resumed = hypoloc(*command, "--resume").stderr.partition("\n")
    assert first.startswith("Resuming")
    assert re.sub(r"in \S+ s", "", resumed) == re.sub(r"in \S+ s", "", whole)


@pytest.mark.parametrize(
    ("name", "old", "new", "part"),
    [
        ("many.obs", "43.4710", "43.4711", "events"),
        ("stations.txt", "EX14", "EX15", "stations"),
        ("model.csv", "\n0", "\n-1", "model"),
    ],
)
def test_changed_inputs_are_noticed(folder, interrupted, name, old, new, part):
    text = (folder / name).read_text()
    (folder / name).write_text(text.replace(old, new))
    refused = hypoloc(*COMMAND, "-o", "out.csv", "--resume", status=2)
    assert f"changes to the {part};" in refused.stderr
    (folder / name).write_text(text)
    assert "Resuming" in hypoloc(*COMMAND, "-o", "out.csv", "--resume").stderr


def test_changed_settings_and_later_versions_are_refused(folder, interrupted):
    again = (*COMMAND, "-o", "out.csv", "--resume")
    assert "the options" in hypoloc(*again, "--confidence", 68, status=2).stderr
    state = folder / ".out.csv.resume"
    state.write_text(json.dumps(json.loads(state.read_text()) | {"version": 2}))
    assert "later version" in hypoloc(*again, status=2).stderr
    assert "Located 60 of 60" in hypoloc(*again[:-1]).stderr
    assert "starts afresh" in hypoloc(*again).stderr


def test_quakeml_streams_and_keeps_other_namespaces(folder, monkeypatch):
    hypoloc("convert", "many.obs", "-o", "in.xml")
    note = '<x:note xmlns:x="urn:theirs" x:kind="a">kept</x:note>'
    text = (folder / "in.xml").read_text()
    for tag in ("pick", "event", "eventParameters"):
        text = text.replace(f"</{tag}>", f"{note}</{tag}>")
    (folder / "in.xml").write_text(text)
    read, write, held = inputs.quakeml.read_events, checkpoint.ResumableFile.write, [0]

    def reading(*arguments):
        for event in read(*arguments):
            held.append(held[-1] + 1)
            yield event

    def writing(self, data, events=0):
        held.append(held[-1] - events)
        write(self, data, events)

    monkeypatch.setattr(inputs.quakeml, "read_events", reading)
    monkeypatch.setattr(checkpoint.ResumableFile, "write", writing)
    hypoloc("locate", "in.xml", *COMMAND[2:], "--workers", 1, "-o", "out.xml")
    assert 0 < max(held) < 15 and held[-1] == 0
    notes = list(etree.parse("out.xml").iter("{urn:theirs}note"))
    assert len(notes) == text.count(note) > 1300
    assert {(n.text, n.get("{urn:theirs}kind")) for n in notes} == {("kept", "a")}
