import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
SIMULATED = {"6-five-changes-to-the-model", "7-learning-priors"}


def outputs_of(path):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    pictures = sum("image/png" in output.get("data", {}) for output in outputs)
    text = "\n".join(output.get("text") or output.data.get("text/plain", "") for output in outputs)
    return text, pictures


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_stored_outputs_name_their_data_and_are_small_and_clean(path):
    text, pictures = outputs_of(path)
    assert ("SIMULATED" if path.stem in SIMULATED else "Real radar: Finnish Meteorological Institute") in text
    assert pictures >= 2
    assert not re.search(r"Warning|site-packages|\.py:\d", text)
    assert path.stat().st_size < 2e6


def test_the_notebooks_run_offline_with_the_real_sampler(tmp_path):
    # An empty data folder means no download, and so the fallback.
    small = {"BAYES_STCAR_DATA": str(tmp_path), "BAYES_STCAR_SMALL": "1"}
    command = [sys.executable, FOLDER / "execute.py", "--output", tmp_path]
    run = subprocess.run(command, env=os.environ | small, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr[-3000:]
    assert len(NOTEBOOKS) == 7
    for path in NOTEBOOKS:
        text, pictures = outputs_of(tmp_path / path.name)
        assert ("SIMULATED" if path.stem in SIMULATED else "SIMULATED storm") in text
        assert "R-hat" in text
        assert pictures == outputs_of(path)[1]
