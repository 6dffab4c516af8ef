"""The frameworks are extras."""

import importlib
import sys

import pytest


@pytest.mark.parametrize("name", ["sktime", "statsforecast"])
def test_a_missing_framework_is_named_with_its_extra(name, monkeypatch):
    for module in {name, *(each for each in sys.modules if each.startswith(f"{name}."))}:
        monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, f"ssjax.adapters.{name}", raising=False)
    with pytest.raises(ImportError, match=rf"pip install 'ssjax\[{name}\]'"):
        importlib.import_module(f"ssjax.adapters.{name}")
