import ast
import doctest
import importlib
import inspect
import pkgutil
import subprocess
import sys
from importlib.metadata import EntryPoint, EntryPoints

import pytest
from synthetic import HALF_SPACE, ROOT, error_km, event_at, network, source_at, spiral

import obspy_hypoloc as hl
from obspy_hypoloc.pipeline import registry


def test_every_public_name_loads_and_is_documented():
    for name in hl.__all__:
        assert getattr(hl, name).__doc__, name


def test_type_checkers_see_the_public_names():
    nodes = ast.walk(ast.parse(inspect.getsource(hl)))
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
    seen = {name.asname: node.module for node in imports for name in node.names if name.asname}
    assert seen == {name: getattr(hl, name).__module__ for name in hl.__all__}


def test_every_misfit_has_a_public_class():
    for name in registry.BUILT_IN["misfit"]:
        kind = type(registry.create("misfit", name))
        assert getattr(hl, kind.__name__) is kind


def test_import_and_format_detection_load_nothing_heavy():
    code = (
        "import sys, obspy, obspy_hypoloc\n"
        "for read in (obspy.read_events, obspy.read_inventory):\n"
        "    try: read(obspy.__file__)\n"
        "    except TypeError: pass\n"
        "assert 'obspy_hypoloc.io.formats' in sys.modules\n"
        "print([name for name in ('numba', 'obspy.taup') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.slow
def test_docstring_examples(monkeypatch):
    monkeypatch.chdir(ROOT)
    modules = pkgutil.walk_packages(hl.__path__, "obspy_hypoloc.")
    results = [doctest.testmod(importlib.import_module(module.name)) for module in modules]
    assert sum(r.attempted for r in results) > 0
    assert sum(r.failed for r in results) == 0


def test_other_packages_add_names_through_entry_points(monkeypatch):
    group = "obspy_hypoloc.methods"
    points = EntryPoints([EntryPoint("theirs", "obspy_hypoloc.methods.newton:Newton", group)])
    monkeypatch.setattr(registry, "entry_points", points.select)
    stations, source = network(spiral()), source_at(1, 2, 8)
    origin = hl.locate(event_at(source, stations), stations, HALF_SPACE, method="theirs")
    assert error_km(origin, source) < 0.001
    with pytest.raises(hl.SettingsError, match=r"octree, geiger, newton.*theirs"):
        registry.create("method", "nobody's")
