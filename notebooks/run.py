"""Run the notebooks, two at a time, in this interpreter. With --write, store their outputs.

A notebook fails on an error, or on a SsjaxWarning from a cell that is not tagged `expects-warning`.
A cell with that tag fails if it gives none. A cell that draws needs `alt` in its metadata: a
sentence that says what the figure shows.
"""

import argparse
import base64
import os
import re
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

from scripts.run_examples import compressed  # noqa: E402

TAG = "expects-warning"
SECONDS_FOR_A_CELL = 900
SHOW_EVERY_WARNING = "import warnings, ssjax; warnings.simplefilter('always', ssjax.SsjaxWarning)"


def warning_faults(notebook: nbformat.NotebookNode) -> list[str]:
    """What is wrong with the warnings of a notebook that has been run."""
    faults = []
    for number, cell in enumerate(notebook.cells, 1):
        streams = [each for each in cell.get("outputs", []) if each.get("name") == "stderr"]
        text = "".join(stream.text for stream in streams)
        warned, expected = "SsjaxWarning" in text, TAG in cell.metadata.get("tags", [])
        if warned and not expected:
            faults.append(f"Cell {number} warned:\n{text}")
        if expected and not warned:
            faults.append(f"Cell {number} is tagged {TAG}, but gave no SsjaxWarning.")
    return faults


def stored_outputs(cell: nbformat.NotebookNode) -> list[nbformat.NotebookNode]:
    """Text and small figures, without progress notes or the paths of this machine."""
    kept = []
    for output in cell.outputs:
        if output.get("name") == "stderr":
            output.text = "".join(re.findall(r"SsjaxWarning: .*\n", output.text))
        if "text" not in output:
            data, output.metadata = output.data, {}
            output.data = {"text/plain": data["text/plain"]}
            if "image/png" in data:
                png = compressed(base64.b64decode(data["image/png"]))
                output.data["image/png"] = base64.b64encode(png).decode()
                output.metadata = {"image/png": {"alt": cell.metadata.get("alt", "")}}
        if output.get("text") != "":
            kept.append(output)
    return kept


def tidy(notebook: nbformat.NotebookNode) -> None:
    """Keep only what another run, on another machine, would give again."""
    notebook.metadata.language_info = {"name": "python"}
    notebook.metadata.pop("widgets", None)
    for count, cell in enumerate((each for each in notebook.cells if "outputs" in each), 1):
        cell.metadata.pop("execution", None)
        cell.outputs = stored_outputs(cell)
        for part in (cell, *cell.outputs):
            if "execution_count" in part:
                part.execution_count = count


def execute(notebook: nbformat.NotebookNode) -> None:
    with tempfile.TemporaryDirectory() as folder:
        # With no folders to search, the only kernel is that of this interpreter.
        manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
        if os.name == "posix":
            # Two kernels that start together could otherwise pick the same port.
            manager.transport, manager.ip = "ipc", str(Path(folder, "kernel"))
        client = NotebookClient(notebook, manager, timeout=SECONDS_FOR_A_CELL, startup_timeout=300)
        client.coalesce_streams = True
        paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
        notebook.cells.insert(0, nbformat.v4.new_code_cell(SHOW_EVERY_WARNING))
        try:
            client.execute(cwd=folder, cleanup_kc=True, env=os.environ | {"PYTHONPATH": paths})
        finally:
            del notebook.cells[0]


def run(path: Path, output: Path | None, write: bool) -> bool:
    notebook, start = nbformat.read(path, as_version=4), time.monotonic()
    try:
        execute(notebook)
        faults = warning_faults(notebook)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        faults = [str(error)]
    if output:
        output.mkdir(parents=True, exist_ok=True)
        nbformat.write(notebook, output / path.name)
    if write and not faults:
        tidy(notebook)
        nbformat.write(notebook, path)
    verdict = f"{'FAILED' if faults else 'ok':6} {path.name} ({time.monotonic() - start:.0f} s)"
    print("\n".join([verdict, *faults]), flush=True)
    return not faults


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all in this folder")
    parser.add_argument("--write", action="store_true", help="store the outputs in the notebooks")
    parser.add_argument("--output", type=Path, help="a folder for copies with their outputs")
    parser.add_argument("--jobs", type=int, default=2, help="how many to run at a time")
    arguments = parser.parse_args()
    paths = arguments.notebooks or sorted(Path(__file__).parent.glob("*.ipynb"))
    if not paths:
        parser.error("there are no notebooks to run")
    with ThreadPoolExecutor(arguments.jobs) as pool:
        passed = list(pool.map(lambda path: run(path, arguments.output, arguments.write), paths))
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
