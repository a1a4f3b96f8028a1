"""Compilation where nothing can be written, and under a Numba whose private names have moved."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import sys
from obspy_hypoloc._util import jit

__name__ = "obspy_hypoloc.probe"
sys.modules[__name__] = sys.modules["__main__"]

@jit.jitable
def one():
    return 1

@jit.vector_inline
def twice(x):
    return 2 * x

@jit.lean_kernel
def answer(x):
    return twice(x) + one()

assert answer(3) == 7
"""
# Numba's own code would follow a move, so it first imports the names that are taken away.
MOVED = """
from numba.core import caching, ccallback, cpu, extending

del caching.FunctionCache
caching.Cache.load_overload = caching.Cache._load_overload
del caching.Cache._load_overload
extending._overload_default_jit_options.clear()
for name in ("_nrt", "no_cfunc_wrapper", "no_cpython_wrapper", "forceinline"):
    delattr(next(base for base in cpu.CPUTargetOptions.__mro__ if name in vars(base)), name)
"""
ALL_MOVED = f"""{MOVED}
import sys
from numba.core import dispatcher, registry, runtime

def cache(self):
    if sys._getframe(1).f_globals["__name__"].startswith("obspy_hypoloc"):
        raise AttributeError("_cache")
    return vars(self)["moved"]

dispatcher.Dispatcher._cache = property(cache, lambda self, value: vars(self).update(moved=value))
registry.cpu_target.target_context.refresh()
del runtime.rtsys
"""
FULL_DISK = """
from numba.core import caching

def save(*_):
    raise OSError(28, "No space left on device")

caching.IndexDataCacheFile.save = save
"""


def run(folder, before="", **variables):
    """What the program says on standard error."""
    if not (folder / "program.py").exists():  # Writing it again would put the cache out of date.
        (folder / "program.py").write_text(before + PROGRAM)
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
    done = subprocess.run(
        [sys.executable, folder / "program.py"], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stderr


@pytest.fixture
def unwritable(tmp_path):
    """A file where each folder should be stops the superuser too."""
    (file := tmp_path / "__pycache__").touch()
    return dict.fromkeys(("HOME", "XDG_CACHE_HOME", "HYPOLOC_CACHE"), str(file))


@pytest.mark.slow
def test_our_folder_stands_in_for_numbas(tmp_path, unwritable):
    variables = unwritable | {"HYPOLOC_CACHE": str(tmp_path / "ours")}
    (notice,) = run(tmp_path, **variables).splitlines()
    assert "Compiling" in notice and "Later runs reuse" in notice
    assert run(tmp_path, **variables) == ""


@pytest.mark.slow
def test_with_no_folder_there_is_a_notice_and_one_warning(tmp_path, unwritable):
    notice, warning = run(tmp_path, **unwritable).splitlines()
    assert "Compiling" in notice and "reuse" not in notice
    assert "set HYPOLOC_CACHE" in warning


def test_a_full_disk_is_a_warning(tmp_path):
    assert run(tmp_path, FULL_DISK).count("set NUMBA_CACHE_DIR") == 1


@pytest.mark.slow
@pytest.mark.parametrize("moved", [MOVED, ALL_MOVED], ids=["some", "all"])
def test_private_names_may_move(tmp_path, moved):
    assert "Compiling" in run(tmp_path, moved)
    assert list(tmp_path.glob("__pycache__/*answer*.nbc"))


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_file_is_rebuilt(tmp_path, suffix):
    run(tmp_path)
    (file,) = tmp_path.glob(f"__pycache__/*answer*.{suffix}")
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
    (notice,) = run(tmp_path).splitlines()
    assert "Compiling" in notice
    assert run(tmp_path) == ""


@pytest.mark.slow
def test_a_kernel_is_compiled_again_when_a_module_that_it_imports_from_changes(tmp_path):
    def write(name, text):
        (tmp_path / f"{name}.py").write_text(f"from obspy_hypoloc._util import jit\n{text}\n")

    def answer():
        program = (
            f"import obspy_hypoloc; obspy_hypoloc.__path__.append({str(tmp_path)!r})\n"
            "from obspy_hypoloc.caller import answer; print(answer())"
        )
        done = subprocess.run([sys.executable, "-Bc", program], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return int(done.stdout), "Compiling" in done.stderr

    write("caller", "from .callee import number\n@jit.kernel\ndef answer(): return number()")
    write("callee", "@jit.inner\ndef number(): return 1")
    assert [answer(), answer()] == [(1, True), (1, False)]
    write("callee", "@jit.inner\ndef number(): return 22")
    assert answer() == (22, True)
