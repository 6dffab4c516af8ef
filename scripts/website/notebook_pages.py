"""A stored notebook as a page of the site."""

import base64
import json
from collections.abc import Iterator
from pathlib import Path


def files_of(path: Path) -> Iterator[tuple[str, str | bytes]]:
    """The figures and then the Markdown, each with its place in the site."""
    parts, count = [], 0
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            if "image/png" in data:
                name = f"{path.stem}-{(count := count + 1)}.png"
                yield f"notebooks/{name}", base64.b64decode("".join(data["image/png"]))
                parts.append(f"![{output['metadata']['image/png']['alt']}]({name})")
            else:
                text = "".join(data.get("text/plain") or output["text"])
                parts.append(f"```text\n{text.rstrip()}\n```")
    yield f"notebooks/{path.name}", path.read_bytes()
    parts.insert(1, f"[Download this notebook]({path.name}){{ download }}")
    yield f"notebooks/{path.stem}.md", "\n\n".join(parts)
