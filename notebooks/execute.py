"""Execute the notebooks and store their outputs in place: python notebooks/execute.py [NOTEBOOK...]

They share one kernel, so each model is compiled once. The stored outputs are of real radar, so
without the Finnish event the notebooks run only if --output names another folder.
"""

import argparse
import base64
import io
import os
import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

from bayes_stcar import InputError, datasets

FOLDER = Path(__file__).resolve().parent
_WARNING_SOURCE = re.compile(r"^\S*\.py:\d+: (\w*Warning: .*)(?:\n  .*)?", re.MULTILINE)


def execute(paths: list[Path]) -> list[nbformat.NotebookNode]:
    """Run the notebooks in turn, each with no variables left from the one before."""
    notebooks = [nbformat.read(path, as_version=4) for path in paths]
    reset = nbformat.v4.new_code_cell
    joined = nbformat.v4.new_notebook()
    joined.cells = [cell for notebook in notebooks for cell in (reset("%reset -f"), *notebook.cells)]
    NotebookClient(
        joined,
        kernel_name="python3",
        timeout=1800,
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": str(FOLDER)}},
    ).execute()
    for notebook in notebooks:
        code = [cell for cell in notebook.cells if cell.cell_type == "code"]
        for number, cell in enumerate(code, start=1):
            cell.execution_count = number
            for output in cell.outputs:
                _tidy(output, number)
    return notebooks


def palette_png(picture: bytes) -> bytes:
    """The same picture in 256 colours, at about a third of the size."""
    smaller = io.BytesIO()
    image = Image.open(io.BytesIO(picture)).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        smaller, "PNG", optimize=True
    )
    return smaller.getvalue()


def _tidy(output: nbformat.NotebookNode, number: int) -> None:
    if "execution_count" in output:
        output.execution_count = number
    if "text" in output:
        # A warning is worth keeping, but the path of the file that gave it is not.
        output.text = _WARNING_SOURCE.sub(r"\1", output.text)
    if picture := output.get("data", {}).get("image/png"):
        output.data["image/png"] = base64.b64encode(palette_png(base64.b64decode(picture))).decode()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--output", type=Path, metavar="FOLDER", help="write copies here instead")
    args = parser.parse_args()
    if not args.output:
        try:
            datasets.finnish_event_files()
        except InputError as error:
            raise SystemExit(f"{error}; or give --output, to run on the simulated storm") from error
        os.environ.pop("BAYES_STCAR_SMALL", None)
    # Any other backend would keep the figures out of the notebooks.
    os.environ.pop("MPLBACKEND", None)
    for path, notebook in zip(args.notebooks, execute(args.notebooks), strict=True):
        text = nbformat.writes(notebook) + "\n"
        target = args.output / path.name if args.output else path
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(text, encoding="utf-8")
        print(f"{target.name}: {len(text) / 1e6:.2f} MB")


if __name__ == "__main__":
    main()
