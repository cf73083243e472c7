import os
import subprocess
import sys
from types import ModuleType

import pytest

from bayes_stcar.runtime.fingerprint import source_fingerprint

FILES = {
    "__init__.py": "",
    "model/__init__.py": "",
    "model/graph.py": "from scratch.a import A\nfrom scratch import (\n    b,\n    lazy,\n)\n"
    "def build():\n    import scratch.late\n    from ..sibling import S\n",
    "a.py": "from scratch.deep import D\nfrom scratch.model import graph\n",
    "lazy/__init__.py": "",
    "lazy/__init__.pyi": "from .named import N as N\n",
    **dict.fromkeys(["b.py", "deep.py", "late.py", "sibling.py", "lazy/named.py", "other.py"], ""),
}


@pytest.mark.parametrize(
    "changed",
    ["model/graph.py", "a.py", "b.py", "deep.py", "late.py", "sibling.py", "lazy/named.py", "other.py"],
)
def test_the_source_counts_with_all_that_it_imports_and_no_more(tmp_path, changed):
    for name, text in FILES.items():
        (path := tmp_path / "scratch" / name).parent.mkdir(exist_ok=True)
        path.write_text(text)
    module = ModuleType("scratch.model.graph")
    module.__file__ = str(tmp_path / "scratch/model/graph.py")
    before = source_fingerprint(module)
    (tmp_path / "scratch" / changed).write_text(FILES[changed] + "LIMIT = 2\n")
    assert (source_fingerprint(module) == before) == (changed == "other.py")


def test_a_fingerprint_is_the_same_in_every_process():
    program = (
        "from numpy import clip; from bayes_stcar.runtime.fingerprint import fingerprint;"
        "print(fingerprint(lambda x: clip(x, 0, 1) in {'a', 'b', 'c'}, {'fastmath': {'arcp', 'nsz', 'afn'}}))"
    )
    first, second = (
        subprocess.check_output([sys.executable, "-c", program], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    )
    assert first == second
