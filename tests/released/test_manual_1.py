"""A third of the first release's examples. Each file of tests goes to one worker."""

import pytest

from .pages import PAGES, run


@pytest.mark.parametrize("page", PAGES[0::3], ids=lambda page: page.stem)
def test_the_examples_still_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(page)
