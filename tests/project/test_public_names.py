"""Released names stay, with their parameters, and a new name is either private or on the API page.

released/names-8121b5b.txt lists what that commit released, and helpers/public_names.py explains
its form. Never edit the list.
"""

import ast
import inspect
import re

import pytest
from manual import api_sections
from public_names import (
    MISSING,
    accepts,
    defined_in,
    find,
    names_of,
    public_modules,
    read,
    signature_of,
    written,
)
from support import ROOT

RELEASED = [
    entry for file in ROOT.glob("tests/project/released/names-*.txt") for entry in read(file)
]
MESSAGES = "miniorbit.ipc.messages"


def follows_the_present_code(path, name):
    """CONTRIBUTING.md leaves the fields of the simulator's records out of the promise."""
    return path == "miniorbit.simulator.state" and name.partition(".")[0] == "State"


def test_every_released_module_and_name_is_still_there():
    assert len(RELEASED) > 3000
    missing = [
        f"{path}.{name}"
        for path, name, _ in RELEASED
        if find(path, name) is MISSING
        and not ("." in name and follows_the_present_code(path, name))
    ]
    assert missing == [], "add a row to miniorbit/_former/moves.py, or keep the member"


def test_every_released_function_and_class_still_takes_its_parameters():
    changed = []
    for path, name, parameters in RELEASED:
        if parameters is not None and not follows_the_present_code(path, name):
            present = signature_of(find(path, name))
            if not (present and accepts(present, parameters)):
                changed.append(f"{path}.{name}({parameters}) is now {present and written(present)}")
    assert changed == []


def test_a_new_name_is_private_unless_the_api_page_lists_it():
    listed = [(path, name.partition(".")[0]) for path, names in api_sections() for name in names]
    public = {}
    for path, name, *_ in [*RELEASED, *listed]:
        public.setdefault(name, []).append(find(path, name))
    # A name that has only moved still gives the same object at its released place.
    new = [
        f"{path}.{name}"
        for path, file in public_modules()
        for name in names_of(path, file)
        if "." not in name and not any(find(path, name) is old for old in public.get(name, []))
    ]
    assert new == [], "put an underscore before each name, or list the name in docs/api.md"


def test_a_new_member_of_a_class_is_private_unless_the_api_page_lists_it():
    known = [(path, name) for path, name, _ in RELEASED]
    for path, names in api_sections():
        for name, arguments in names.items():  # the arguments of a class are its fields
            known += [(path, name), *((path, f"{name}.{a}") for a in re.findall(r"\w+", arguments))]

    def class_and_member(path, name):
        outer, _, member = name.rpartition(".")
        return find(path, outer), member

    public = {class_and_member(*entry) for entry in known if "." in entry[1]}
    new = []
    for path, file in public_modules():
        for name in names_of(path, file):
            # The messages between a run's processes are outside the promise too.
            if "." not in name or follows_the_present_code(path, name) or path == MESSAGES:
                continue
            owner, member = class_and_member(path, name)
            overrides = any(hasattr(base, member) for base in owner.__bases__)
            if (owner, member) not in public and not overrides:
                new.append(f"{path}.{name}")
    assert new == [], "put an underscore before each member, or list the member in docs/api.md"


def test_names_are_found_however_they_are_defined():
    source = """if True:
        import os
        from math import pi
        A, (B, _C) = 1, (2, 3)
        D: list = [item for item in range(3)]
        def e(): local = 1
        class F:
            g: int
            def h(self): pass
            def _i(self): pass
    """
    assert list(defined_in(ast.parse(source))) == ["A", "B", "D", "e", "F", "F.g", "F.h"]


@pytest.mark.parametrize(
    ("function", "suits"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a, b=1, c=2, added=3: 0, True),
        (lambda a, b=1, **others: 0, True),
        (lambda a, renamed=1, *, c=2: 0, False),
        (lambda a, added=0, b=1, *, c=2: 0, False),
        (lambda a, b, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, b=1, *, c=2, required: 0, False),
        (lambda a, b=1: 0, False),
    ],
)
def test_a_signature_may_only_grow_by_optional_parameters(function, suits):
    assert accepts(inspect.signature(function), "a,b=,*,c=") == suits
