"""The public interface says what it takes and gives."""

import dataclasses
import inspect
from types import UnionType
from typing import Any, Union, get_args, get_origin

import ssjax as sj
from scripts.website import interface
from ssjax.api.binding import FitOptions
from ssjax.estimation.options import Options

# These are whatever the caller's own code makes them.
ANYTHING = {"Custom: module.return", "gmm: data"}


def annotations(value):
    """Those of a function, or of the fields, constructor and members of a class, by name."""
    if not inspect.isclass(value):
        function = inspect.unwrap(getattr(value, "fget", None) or getattr(value, "func", value))
        return getattr(function, "__annotations__", {})
    notes = {}
    for base in reversed(value.__mro__):
        notes |= inspect.get_annotations(base)
    notes = {name: notes.get(name) for name in interface.fields(value)}
    members = interface.members(value)
    if not interface.is_result(value):
        members["__init__"] = value.__init__
    for name, member in members.items():
        notes |= {f"{name}.{key}": note for key, note in annotations(member).items()}
    return notes


def is_bare_any(note):
    """`Any`, alone or in a union. An alias that is `Annotated` says what it stands for."""
    if get_origin(note) in (Union, UnionType):
        return any(map(is_bare_any, get_args(note)))
    return note is Any or (isinstance(note, str) and "Any" in note.split(" | "))


def test_the_check_tells_any_from_a_named_type():
    assert is_bare_any(Any) and is_bare_any(Any | None) and is_bare_any("Any")
    assert not is_bare_any(annotations(sj.Forecast)["mean"])
    assert not is_bare_any(annotations(sj.fit)["y"])


def test_no_public_signature_has_bare_any():
    untyped = [
        f"{value.__name__}: {name}"
        for value in interface.public_objects()
        for name, note in annotations(value).items()
        if is_bare_any(note)
    ]
    assert not [each for each in untyped if each not in ANYTHING]


def test_the_keywords_that_are_passed_on_are_those_of_fit():
    assert FitOptions.__annotations__ == {
        each.name: each.type for each in dataclasses.fields(Options)
    }
