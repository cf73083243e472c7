import importlib.util
import itertools
import os
import subprocess
import sys

import numba.core.ccallback
import numpy as np
import pytest

SOURCE = """
from bayes_stcar.runtime.numba_cache import compiled_callback, compiled_loop

@compiled_loop()
def triple(value):
    return 3 * value
"""
CALLBACK = """
import numba

@compiled_callback(numba.int64(numba.int64))
def doubled(value):
    return 2 * triple(value)
"""
NAMES = (f"loops_{number}" for number in itertools.count())


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    path = tmp_path / "install" / f"{next(NAMES)}.py"
    path.parent.mkdir()
    path.write_text(SOURCE)
    yield path
    sys.modules.pop(path.stem, None)


def imported(source):
    spec = importlib.util.spec_from_file_location(source.stem, source)
    module = sys.modules[source.stem] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def comes_from_the_cache(source):
    module = imported(source)
    assert module.triple(14) == 42
    return bool(module.triple.stats.cache_hits)


def flip(content):
    content = bytearray(content)
    content[np.random.default_rng(0).integers(len(content) // 4, len(content) // 2)] ^= 16
    return bytes(content)


@pytest.mark.parametrize(
    "damage",
    [
        lambda _: b"",
        lambda content: content[:-40],
        lambda content: bytes([content[0] ^ 1]) + content[1:],
        flip,
    ],
)
def test_a_damaged_cache_is_rebuilt(source, damage):
    assert not comes_from_the_cache(source)
    (path,) = source.parent.rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    assert not comes_from_the_cache(source)
    assert comes_from_the_cache(source)


CONSTANTS = """
import numpy as np
from collections import namedtuple
from bayes_stcar.runtime.numba_cache import compiled_loop

MOST, FACTOR, WEIGHTS = 2, 10, np.array([1.0, 5.0])
RECORD = np.dtype([("skipped", float, 3), ("kept", float)])
Pair = namedtuple("Pair", "first second")

@compiled_loop(error_model="numpy")
def inverse(value):
    return 1 / value
"""


@pytest.mark.parametrize(
    ("body", "old", "new", "before", "after"),
    [
        ("MOST", "= 2, 10", "= 3, 10", 2, 3),
        ("constants.FACTOR", "= 2, 10", "= 2, 11", 10, 11),
        ("WEIGHTS[1]", "5.0", "6.0", 5, 6),
        ("values.view(RECORD)[0].kept", "float, 3", "float, 1", 3, 1),
        ("pair.first", "first second", "second first", 7, 8),
        ("inverse(values[2])", "1 / value", "4 / value", 0.5, 2),
        ("inverse(values[0])", '"numpy"', '"python"', np.inf, ZeroDivisionError),
    ],
)
def test_a_change_in_another_file_is_compiled_in(source, monkeypatch, body, old, new, before, after):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    constants = source.with_name(f"{source.stem}_constants.py")
    monkeypatch.setitem(sys.modules, constants.stem, None)
    source.write_text(
        f"import {constants.stem} as constants\nfrom {constants.stem} import *\n"
        f"@compiled_loop()\ndef loop(values, pair):\n    return {body}\n"
    )

    def run(text):
        constants.write_text(text)
        pair, loop = imported(constants).Pair(7.0, 8.0), imported(source).loop
        try:
            return loop(np.arange(4.0), pair), bool(loop.stats.cache_hits)
        except ZeroDivisionError as error:
            return type(error), False

    assert run(CONSTANTS) == (before, False)
    assert run(CONSTANTS + "UNUSED = 1") == (before, True)
    assert run(CONSTANTS.replace(old, new)) == (after, False)


def test_a_callback_is_cached_until_a_loop_that_it_calls_changes(source, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    caller = source.with_name(f"{source.stem}_caller.py")
    monkeypatch.setitem(sys.modules, caller.stem, None)
    caller.write_text(f"from {source.stem} import *\n{CALLBACK}")
    for factor, hits in [(3, 0), (3, 1), (4, 0)]:
        source.write_text(SOURCE.replace("3 *", f"{factor} *"))
        imported(source)
        doubled = imported(caller).doubled
        assert (doubled.ctypes(7), doubled.cache_hits) == (14 * factor, hits)


@pytest.mark.parametrize("change", ["gone", "other arguments"])
@pytest.mark.parametrize(
    "part",
    [
        "numba.core.caching.CompileResultCacheImpl",
        "numba.core.caching.CompileResultCacheImpl.reduce",
        "numba.core.caching.CompileResultCacheImpl.rebuild",
        "numba.core.codegen.CPUCodegen.magic_tuple",
        "numba.core.serialize.dumps",
    ],
)
def test_loops_are_compiled_each_time_without_a_private_part(source, monkeypatch, part, change):
    source.write_text(SOURCE + CALLBACK)
    if part.endswith("dumps"):
        # Numba's own code reads this name too, so only a new import of the module may miss it.
        monkeypatch.setitem(sys.modules, "numba.core.serialize", None if change == "gone" else np)
    elif change == "gone":
        monkeypatch.delattr(part)
    else:
        monkeypatch.setattr(part, lambda *, other: None)
    for _ in range(2):
        module = imported(source)
        assert (module.triple(14), module.doubled.ctypes(7)) == (42, 42)
        assert not module.triple.stats.cache_hits
        assert not module.doubled.cache_hits


def test_a_callback_compiles_although_numbas_class_takes_other_arguments(source, monkeypatch):
    class Changed(numba.core.ccallback.CFunc):
        def __init__(self, function, signature, *, locals, options):
            super().__init__(function, signature, locals, options)

    monkeypatch.setattr("numba.core.ccallback.CFunc", Changed)
    source.write_text(SOURCE + CALLBACK)
    assert imported(source).doubled.ctypes(7) == 42


def test_a_loop_compiles_without_numbas_undocumented_option(source, monkeypatch):
    (owner,) = [kind for kind in numba.core.cpu.CPUTargetOptions.__mro__ if "no_cfunc_wrapper" in vars(kind)]
    monkeypatch.delattr(owner, "no_cfunc_wrapper")
    assert not comes_from_the_cache(source)
    assert comes_from_the_cache(source)


def run_with_no_home(source, tmp_path, code):
    """A file in a folder's place stops even root from writing there."""
    for blocked in (source.parent / "__pycache__", tmp_path / "home"):
        blocked.touch()
    (tmp_path / "tmp").mkdir(exist_ok=True)
    chosen = ("CACHE", "PYTENSOR")
    env = {name: value for name, value in os.environ.items() if not any(word in name for word in chosen)}
    env |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path / "tmp")}
    command = [sys.executable, "-c", code]
    run = subprocess.run(command, cwd=source.parent, env=env, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    return run.stdout.split()


def test_a_read_only_install_and_home_still_have_a_cache(source, tmp_path):
    code = f"from {source.stem} import triple; print(triple(14), len(triple.stats.cache_hits))"
    assert run_with_no_home(source, tmp_path, code) == ["42", "0"]
    assert run_with_no_home(source, tmp_path, code) == ["42", "1"]


def test_pytensor_is_imported_with_a_read_only_home(source, tmp_path):
    code = "import bayes_stcar, pytensor.link.numba.cache as cache; print(cache.NUMBA_CACHE_PATH)"
    (folder,) = run_with_no_home(source, tmp_path, code)
    assert folder.startswith(str(tmp_path / "tmp"))


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_to_is_not_used(source, tmp_path):
    shared = tmp_path / "tmp" / f"bayes_stcar-{os.getuid()}"
    shared.mkdir(parents=True)
    shared.chmod(0o777)
    assert run_with_no_home(source, tmp_path, f"from {source.stem} import triple; print(triple(14))") == [
        "42"
    ]
    assert list((tmp_path / "tmp").rglob("*")) == [shared]
