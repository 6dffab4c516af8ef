"""The notebooks are stored with tidy outputs, and their runner notices warnings. CI runs them."""

import json
import re
import runpy
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[2] / "notebooks"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_outputs_are_stored_small_and_with_nothing_of_one_machine(path):
    notebook = json.loads(path.read_text("utf-8"))
    assert set(notebook["metadata"]) == {"kernelspec", "language_info"}
    assert notebook["metadata"]["language_info"] == {"name": "python"}
    assert path.stat().st_size < 300_000
    assert all(set(cell["metadata"]) <= {"tags", "alt"} for cell in notebook["cells"])
    code = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    outputs = [output for cell in code for output in cell["outputs"]]
    figures = [each for each in outputs if each.get("data", {}).pop("image/png", None)]
    assert figures and all(each["metadata"]["image/png"]["alt"] for each in figures)
    assert not re.search(r"/(tmp|home|root|Users)/|\.py:\d| at 0x", json.dumps(outputs))


@pytest.mark.parametrize("warned", [False, True])
@pytest.mark.parametrize("tagged", [False, True])
def test_a_warning_must_be_expected_and_an_expected_one_must_come(warned, tagged):
    pytest.importorskip("nbclient")
    from nbformat import v4

    text = "cell.py:1: SsjaxWarning: no convergence" if warned else "a progress bar"
    cell = v4.new_code_cell(
        outputs=[v4.new_output("stream", name="stderr", text=text)],
        metadata={"tags": ["expects-warning"] * tagged},
    )
    faults = runpy.run_path(str(FOLDER / "run.py"))["warning_faults"](v4.new_notebook(cells=[cell]))
    assert len(faults) == (warned != tagged)
