"""Lists the names that a checkout defines without a leading underscore, and checks such a list.

A list has a line for each module: its path, and then its names. A function or a class is followed
by its parameters, as in `Run.load(folder,strict=,*,limit=)`, where `=` marks a default.

To record a release, run this file with that release's Python:

    RELEASE/.venv/bin/python tests/helpers/public_names.py > tests/project/released/names-COMMIT.txt
"""

import ast
import importlib
import inspect
import operator
import sys
from inspect import Parameter
from pathlib import Path

import os_ken.base.app_manager  # noqa: F401  (os-ken has an import cycle unless this comes first)

BY_POSITION = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
STARS = {Parameter.VAR_POSITIONAL: "*", Parameter.VAR_KEYWORD: "**"}
MISSING = object()


def public_modules():
    """The path and the source file of each module that has no underscore before any part."""
    for package in ("miniorbit", "miniorbit.ryu_apps", "miniorbit.topology"):
        folder = Path(importlib.import_module(package).__file__).parent
        for file in sorted(folder.rglob("*.py")):
            parts = file.relative_to(folder).with_suffix("").parts
            path = ".".join([package, *parts]).removesuffix(".__init__")
            if "._" not in path:
                yield path, file


def defined_in(node):
    """The public names that the syntax tree of a module or a class defines, without its imports.

    The members of a class are included, as `Class.member`.
    """
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            if not child.name.startswith("_"):
                yield child.name
                if isinstance(child, ast.ClassDef):
                    yield from (f"{child.name}.{member}" for member in defined_in(child))
        elif isinstance(child, ast.Name):
            if isinstance(child.ctx, ast.Store) and not child.id.startswith("_"):
                yield child.id
        elif not isinstance(child, ast.comprehension | ast.Lambda):
            yield from defined_in(child)


def names_of(path, file):
    """The public names that a module defines or offers in `__all__`, and has after its import."""
    module = importlib.import_module(path)
    names = [*defined_in(ast.parse(file.read_bytes())), *vars(module).get("__all__", [])]
    return [name for name in dict.fromkeys(names) if find(path, name) is not MISSING]


def find(path, name):
    """The object of that name, or MISSING. A field without a default has no object: it is None."""
    module = importlib.import_module(path)
    try:
        return operator.attrgetter(name)(module)
    except AttributeError:
        outer, _, member = name.rpartition(".")
        classes = getattr(find(path, outer), "__mro__", ()) if outer else ()
        return None if any(member in inspect.get_annotations(c) for c in classes) else MISSING


def signature_of(found):
    """The signature of a function or a class, or None for anything else."""
    found = getattr(found, "py_func", found)  # the function that numba compiles
    if not callable(found) or not (inspect.isroutine(found) or inspect.isclass(found)):
        return None  # `isroutine` alone would let a cached property through
    try:
        return inspect.signature(found)
    except ValueError:  # a built-in type, or an exception that only inherits from one
        return None


def written(signature):
    """A signature as the list writes it."""
    words = []
    for name, parameter in signature.parameters.items():
        if parameter.kind is Parameter.KEYWORD_ONLY and not any("*" in word for word in words):
            words.append("*")
        default = "" if parameter.default is Parameter.empty else "="
        words.append(STARS.get(parameter.kind, "") + name + default)
    return f"({','.join(words)})"


def accepts(signature, parameters):
    """Whether the calls that suited these parameters, as the list writes them, suit a signature."""
    words = parameters.split(",") if parameters else []
    named = [word.rstrip("=") for word in words if "*" not in word]
    required = [word for word in words if word.isidentifier()]
    first_star = next((index for index, word in enumerate(words) if "*" in word), len(words))
    places = [p.name for p in signature.parameters.values() if p.kind in BY_POSITION]
    stars = {STARS.get(parameter.kind) for parameter in signature.parameters.values()}
    wanted_stars = {word[: word.count("*")] for word in words if word[0] == "*" and word != "*"}
    try:
        signature.bind(**dict.fromkeys(named))
        signature.bind(**dict.fromkeys(required))
        signature.bind_partial(*named[:first_star])
    except TypeError:
        return False
    keeps_order = all(old == new for old, new in zip(named[:first_star], places, strict=False))
    return keeps_order and wanted_stars <= stars


def read(file):
    """A list's entries, each as (module, name, parameters). The parameters may be None."""
    for line in file.read_text().splitlines():
        path, *entries = line.split()
        yield path, "__name__", None  # the module itself, which may define nothing
        for entry in entries:
            name, bracket, parameters = entry.removesuffix(")").partition("(")
            yield path, name, parameters if bracket else None


def main():
    for path, file in public_modules():
        signatures = {name: signature_of(find(path, name)) for name in names_of(path, file)}
        entries = (name + (written(found) if found else "") for name, found in signatures.items())
        sys.stdout.write(" ".join([path, *entries]) + "\n")


if __name__ == "__main__":
    main()
