"""Turns a policy's class into files, so that other processes and later repeats can load it.

The class may come from a script or a notebook, which cannot be imported. So it is pickled with its
code, and with the values that its code uses. Stored runs import `load` from this module.
"""

import atexit
import contextlib
import inspect
import io
import pickle
import re
import shutil
import sys
import tempfile
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from miniorbit.apps._reads import MARK
from miniorbit.apps._sources import is_users
from miniorbit.errors import InputError
from miniorbit.routing.interface._parameters import FOLDER, folder_of

PYTHON = "{}.{}".format(*sys.version_info)
LOADER = '''"""Loads the class {name}, as it was when a Python program passed it as an app."""

from pathlib import Path

from miniorbit.apps._classes import load


class {name}(load(Path(__file__).with_name("{name}.pickle").read_bytes(), globals())):
    pass
'''


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Lists the classes and functions that it stores with their code."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.classes: list[tuple[type, str]] = []
        self.functions: list[FunctionType] = []

    def reducer_override(self, value: Any) -> Any:
        recipe = super().reducer_override(value)
        if recipe is NotImplemented or len(recipe) < 3:
            return recipe
        if isinstance(value, FunctionType):
            if is_users(value.__code__.co_filename):
                self.functions.append(value)
            return recipe
        # With its random id for the class, cloudpickle would load the original and not a copy.
        self.classes.append((value, str(folder_of(value))))
        arguments = [
            None if isinstance(part, str) and re.fullmatch("[0-9a-f]{32}", part) else part
            for part in recipe[1]
        ]
        return recipe[0], tuple(arguments), *recipe[2:]


def store(policy: type) -> Path:
    """Writes the files into a temporary folder, and returns the Python file among them."""
    name = policy.__name__
    if not name.isidentifier():
        raise InputError(f"the class '{name}' needs a name that is a Python identifier")
    users = [m for m in list(sys.modules.values()) if _is_users_module(m)]
    own = {base.__module__ for base in policy.__mro__}
    try:
        content = _pickled(policy, users)
    except Exception:
        try:  # another module, such as a package under development, may still be importable
            content = _pickled(policy, [module for module in users if module.__name__ in own])
        except Exception as error:
            raise InputError(
                f"the class {name} cannot be copied for the run: {error}; make that object in "
                "__init__, or put the class into a file and pass the file's name"
            ) from None
    folder = Path(tempfile.mkdtemp(prefix="miniorbit-class-")).resolve()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    (folder / f"{name}.pickle").write_bytes(f"{PYTHON}\n".encode() + content)
    text = LOADER.format(name=name)
    with contextlib.suppress(OSError, TypeError, SyntaxError):
        source = textwrap.dedent(inspect.getsource(policy))
        text += "\n\n# Its source was:\n" + textwrap.indent(source, "# ")
    (folder / f"{name}.py").write_text(text, encoding="utf-8")
    return folder / f"{name}.py"


def load(content: bytes, namespace: dict[str, Any]) -> Any:
    """Returns a new copy of a stored class. `namespace` is that of the module that loads it."""
    file = io.BytesIO(content)
    if (python := file.readline().decode().strip()) != PYTHON:
        raise InputError(f"the class was stored by Python {python}, and this is Python {PYTHON}")
    unpickler = pickle.Unpickler(file)
    policy = unpickler.load()
    classes, functions = unpickler.load()
    for number, (copy, folder) in enumerate(classes):
        # Controllers pickle their messages, so a message's class needs a name in some module.
        copy.__module__, copy.__qualname__ = namespace["__name__"], f"{copy.__name__}_{number}"
        namespace[copy.__qualname__] = copy
        setattr(copy, FOLDER, folder)
    for function in functions:
        function.__globals__[MARK] = True
    return policy


def _is_users_module(module: object) -> bool:
    file = vars(module).get("__file__") if type(module) is ModuleType else None
    return isinstance(file, str) and file.endswith(".py") and is_users(file)


def _pickled(policy: type, with_code: list[ModuleType]) -> bytes:
    file = io.BytesIO()
    with _by_value(with_code):
        pickler = _Pickler(file)
        pickler.dump(policy)
        pickler.dump((list(pickler.classes), list(pickler.functions)))
    return file.getvalue()


@contextlib.contextmanager
def _by_value(modules: list[ModuleType]) -> Iterator[None]:
    """Has cloudpickle store the code from these modules, and not just its names."""
    already = cloudpickle.list_registry_pickle_by_value()
    added = {m for m in modules if m.__name__ not in already and sys.modules.get(m.__name__) is m}
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)
