"""The examples in the README and the manual run, and their links lead somewhere."""

import pydoc
import re

import numpy as np
import pytest
from manual import GALLERY, PAGES, examples, pictures, run, run_script
from synthetic import ROOT

from obspy_hypoloc.solver.solution import Solution


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run_and_draw_their_pictures(page, tmp_path, capsys):
    names = run(page, tmp_path)
    assert names["result"].failures == []
    # Whatever a page prints or locates must be a real answer.
    assert not re.search(r"\b(nan|inf)\b", capsys.readouterr().out)
    for name, value in names.items():
        if isinstance(solution := getattr(value, "solution", value), Solution):
            assert np.isfinite(solution.covariance).all() and np.isfinite(solution.fit.cost), name
    assert all((tmp_path / name).exists() for name in set(pictures(page)) - {"report.png"})


@pytest.mark.slow
@pytest.mark.parametrize("script", GALLERY, ids=lambda script: script.stem)
def test_the_gallery_runs_and_is_shown(script, tmp_path, capfd, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    run_script(script, tmp_path)
    assert not re.search(r"\b(nan|inf)\b", capfd.readouterr().out)
    page = ROOT / "docs" / "gallery.md"
    assert f"gallery/{script.name}" in page.read_text("utf-8")
    assert ((name := f"{script.stem}.png") in pictures(page)) == (tmp_path / name).exists()


def test_only_the_page_on_data_names_their_folder():
    assert [page.name for page in PAGES if "../shared" in page.read_text("utf-8")] == ["data.md"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_files_and_names_that_a_page_gives_exist(page):
    text = page.read_text("utf-8")
    files = [
        f"/{path.relative_to(ROOT).as_posix()}"
        for folder in ("obspy_hypoloc", "tests")
        for path in (ROOT / folder).rglob("*.py")
    ]
    for name in re.findall(r"`([\w/]+\.py)`", text):
        assert any(file.endswith(f"/{name}") for file in files), name
    for name in re.findall(r"(?:\bhl|autoclass:: obspy_hypoloc)\.([\w.]*\w)", text):
        assert pydoc.locate(f"obspy_hypoloc.{name}") is not None, name
