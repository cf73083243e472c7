import importlib.util
import itertools
import os
import subprocess
import sys

import numpy as np
import pytest

SOURCE = """
from bayes_stcar.runtime.numba_cache import compiled_loop

@compiled_loop()
def triple(value):
    return 3 * value
"""
NAMES = (f"kernel_{number}" for number in itertools.count())


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    path = tmp_path / "install" / f"{next(NAMES)}.py"
    path.parent.mkdir()
    path.write_text(SOURCE)
    yield path
    sys.modules.pop(path.stem, None)


def comes_from_the_cache(source):
    spec = importlib.util.spec_from_file_location(source.stem, source)
    module = sys.modules[source.stem] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    assert module.triple(14) == 42
    return bool(module.triple.stats.cache_hits)


def flip(content):
    content = bytearray(content)
    content[np.random.default_rng(0).integers(len(content) // 4, len(content) // 2)] ^= 16
    return bytes(content)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda content: content[:-40], lambda content: b"\0" + content[1:], flip]
)
def test_a_damaged_cache_is_rebuilt(source, suffix, damage):
    assert not comes_from_the_cache(source)
    (path,) = source.parent.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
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
