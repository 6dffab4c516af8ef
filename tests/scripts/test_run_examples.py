"""The runner of the manual's examples stores what they show, and notices when that is stale."""

import io

import numpy as np
import pytest
from PIL import Image

from scripts.run_examples import agree, compressed, update

PAGE = """# A page

```python
from matplotlib import pyplot
x = 2 / 3
print("x is")
x
```

Prose.

```text
A formula, which is no output.
```

```python
pyplot.title("A line")
pyplot.plot([0, x])
```

The end.
"""


@pytest.fixture
def page(tmp_path):
    return tmp_path / "page.md"


def run(page, text=None, write=False):
    if text is not None:
        page.write_text(text)
    return "\n".join(update(page, write, page.parent / "figures"))


def test_outputs_are_written_once_and_then_checked(page):
    figure = page.parent / "figures" / "page-1.png"
    assert "--write" in run(page, PAGE) and page.read_text() == PAGE
    assert not run(page, write=True)
    written = PAGE.replace("Prose.", f"```text\nx is\n{2 / 3}\n```\n\nProse.").replace(
        "The end.", "![Plot of A line](figures/page-1.png)\n\nThe end."
    )
    assert page.read_text() == written

    edited, png = written.replace("Plot of A line", "A line that rises"), figure.read_bytes()
    assert not run(page, edited, write=True)
    assert (page.read_text(), figure.read_bytes()) == (edited, png)
    assert not run(page)

    assert "+0.75" in run(page, edited.replace("2 / 3", "3 / 4"))
    assert "page-1.png is not what" in run(page, edited.replace("[0, x]", "[1, x]"))
    assert "page-1.png is not used" in run(page, "No examples.\n")
    assert not run(page, write=True) and not figure.exists()


WARN = "import ssjax, warnings; warnings.warn('Look', ssjax.SsjaxWarning)"


@pytest.mark.parametrize(
    ("mark", "code", "fault", "shown"),
    [
        ("", "1 / 0", "ZeroDivisionError", ""),
        ("raises", "1 / 0", "", "ZeroDivisionError: division by zero"),
        ("raises", "1", "raised nothing", ""),
        ("", WARN, "but warned: Look", ""),
        ("warns", WARN, "", "SsjaxWarning: Look"),
        ("warns", "1", "gave no SsjaxWarning", ""),
        ("skip", "1 / 0", "", ""),
        ("skipped", "1", "the marks are", ""),
    ],
)
def test_errors_and_warnings_must_be_expected(page, mark, code, fault, shown):
    text = f"<!-- example: {mark} -->\n" * bool(mark) + f"```python\n{code}\n```\n"
    found = run(page, text, write=True)
    assert fault in found and bool(found) == bool(fault)
    assert page.read_text() == text + f"\n```text\n{shown}\n```\n" * bool(shown)


def test_a_shell_block_runs_only_if_marked(page):
    block = "```sh\nhead -1 data/nile.csv\n```\n"
    run(page, f"{block}\n<!-- example: run -->\n{block}", write=True)
    assert page.read_text().split("```text\n")[1:] == ["date,flow\n```\n"]


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("ma.L1  -0.4018", "ma.L1 -0.4019", True),
        ("0.0013", "0.0014", True),
        ("-0.0000", "3.1e-12", True),
        ("[0.5  1.  ]", "[0.49999999 1.00000001]", True),
        ("2.5e-05", "-3.1e-09", True),
        ("took 0.31 s", "took 12 s", True),
        ("converged in 7 iterations", "converged in 11 iterations", True),
        ("dtype: object", "dtype: str", True),
        ("dtype='datetime64[ns]'", "dtype='datetime64[us]'", True),
        ("-0.4018", "-0.4118", False),
        ("-0.4018", "0.4018", False),
        ("0.5", "0.6123", False),
        ("1.234e-04", "1.234e-05", False),
        ("1.2e-04", "3.4e+01", False),
        ("1960-12-01", "1961-12-01", False),
        ("0.25", "NaN", False),
        ("converged", "stalled", False),
        ("1.5", "1.5 1.5", False),
    ],
)
def test_only_incidental_differences_are_forgiven(old, new, same):
    assert agree(old, new) == same


def test_compression_keeps_the_colour_of_a_flat_area():
    pixels, png = (
        np.random.default_rng(0).integers(256, size=(60, 60, 3), dtype=np.uint8),
        io.BytesIO(),
    )
    pixels[:20], pixels[20:30] = (255, 255, 255), (200, 201, 202)
    Image.fromarray(pixels).save(png, "png")
    found = Image.open(io.BytesIO(compressed(png.getvalue())))
    assert found.mode == "P" and (np.asarray(found.convert("RGB"))[:30] == pixels[:30]).all()
