import os
import subprocess
import sys

SCRIPT = """
import pymc as pm
import pytensor
from bayes_stcar.sampling.compiled import compile_model

(folder := pytensor.config.compiledir / "lazylinker_ext").mkdir(exist_ok=True)
(folder / "__init__.py").write_bytes(b"\\xe9 damaged")
with pm.Model() as model:
    pm.Normal("mean")
print(*compile_model(lambda: model, None).value_names)
"""


def test_a_model_compiles_although_pytensors_c_loop_is_damaged(tmp_path):
    env = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir='{tmp_path}'"}
    run = subprocess.run([sys.executable, "-c", SCRIPT], env=env, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    assert run.stdout.split() == ["mean"]
