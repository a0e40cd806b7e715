"""Runs the rule in a user's Python file, and turns the rule's mistakes into messages."""

import builtins
import difflib
import inspect
import sys
import traceback
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from miniorbit.arrays import Bools, Ints
from miniorbit.errors import InputError, RunError, caution
from miniorbit.scenario import Scenario
from miniorbit.scenario._plugin_files import NEVER_BESIDE, Files

CHECKED_CALLS = 100  # a second copy of the rule repeats this many calls of each method
Answer = TypeVar("Answer")


class PluginError(InputError, RunError):
    """A plug-in's mistake. It is bad input, but may show only when a run is under way."""


class WrongAnswerError(ValueError):
    """A rule has returned something that cannot be used. The message begins with a verb."""


class Rule:
    """What all kinds of rule have in common."""

    random: np.random.Generator
    """A generator that the scenario's seed has seeded. `__init__` may already use it."""


Kind = TypeVar("Kind", bound=Rule)


class Asker(Generic[Kind]):
    """Asks a built-in rule. `Plugin` asks a user's rule in the same way."""

    def __init__(self, rule: Kind) -> None:
        self._rule = rule

    def has(self, method: str) -> bool:
        """Whether the rule overrides this method of its kind, such as `HandoverRule`."""
        kind = next(c for c in type(self._rule).__mro__ if Rule in c.__bases__)
        return inspect.getattr_static(self._rule, method) is not getattr(kind, method)

    def ask(
        self, method: str, question: Callable[[], object], check: Callable[[Any], Answer], when: str
    ) -> Answer:
        """Calls a method of the rule, and returns what `check` makes of the result.

        `question()` makes the method's argument. `when` names the call, as in "at 3 s".
        """
        return check(getattr(self._rule, method)(question()))


class Plugin(Asker[Kind]):
    """A user's rule. The file is run anew for each Plugin, so no state passes between runs."""

    def __init__(self, scenario: Scenario, file: str, kind: type[Kind], purpose: str) -> None:
        """`purpose` picks the rule's stream of random numbers."""
        self._file, self._files = Path(file), scenario._plugin_files(file)
        self._calls: dict[str, int] = {}
        rule, self._second = (self._make(kind, scenario.random(purpose)) for _ in range(2))
        super().__init__(rule)
        self._check_names(kind)

    def ask(
        self, method: str, question: Callable[[], object], check: Callable[[Any], Answer], when: str
    ) -> Answer:
        """Also makes sure that a second copy of the rule gives the same first answers."""
        self._calls[method] = self._calls.get(method, 0) + 1
        is_checked = max(self._calls.values()) <= CHECKED_CALLS
        answers: list[Any] = []
        try:
            for rule in (self._rule, self._second)[: 1 + is_checked]:
                with self._blaming(f"{method}() failed {when}", method):
                    answer = getattr(rule, method)(question())
                answers.append(check(answer))
            if not np.array_equal(answers[0], answers[-1]):
                raise WrongAnswerError(
                    "gave two different answers to the same question, so the controllers' "
                    "forecasts and other runs would not see the same world; take random numbers "
                    "from self.random, and read neither the clock nor anything else that changes"
                )
        except WrongAnswerError as error:
            raise PluginError(f"{self._place_of(method)}: {when}, {method}() {error}") from None
        result: Answer = answers[0]
        return result

    def _make(self, kind: type[Kind], random: np.random.Generator) -> Kind:
        with self._blaming("cannot be imported"):
            module = _Importer(self._file.parent, self._files).run(self._file.name)
        own = [c for c in vars(module).values() if isinstance(c, type) and issubclass(c, kind)]
        own = [c for c in dict.fromkeys(own) if c.__module__ == module.__name__]
        found = [c for c in own if not any(c in other.__mro__[1:] for other in own)]
        if not found:
            raise PluginError(
                f"{self._file}: defines no subclass of miniorbit.plugins.{kind.__name__}"
            )
        if len(found) > 1:
            raise PluginError(
                f"{self._place_of_class(found[1])}: {found[1].__name__} is a second {kind.__name__}"
                f", after {found[0].__name__}; give each a file of its own"
            )
        with self._blaming(f"{found[0].__name__}() failed", found[0]):
            rule: Kind = found[0].__new__(found[0])
            rule.random = random
            type(rule).__init__(rule)
        return rule

    def _check_names(self, kind: type[Kind]) -> None:
        """A method with a wrong name would never be called, and the run would look plausible."""
        methods, own = [name for name in vars(kind) if name[0] != "_"], type(self._rule)
        if not any(map(self.has, methods)):
            raise PluginError(
                f"{self._place_of_class(own)}: {own.__name__} changes nothing; give it a method "
                + " or ".join(f"{method}()" for method in methods)
            )
        others = [name for name in vars(own) if name[0] != "_" and name not in methods]
        for method in (method for method in methods if not self.has(method)):
            for name in difflib.get_close_matches(method, others, 1, 0.6):
                caution(f"{self._place_of(name)}: did you mean {method}()? No rule has a {name}")

    @contextmanager
    def _blaming(self, what: str, subject: str | type | None = None) -> Iterator[None]:
        """Turns an exception into an error that names the last line of the user's code."""
        try:
            yield
        except (Exception, SystemExit) as error:
            places = [
                (frame.f_code.co_filename, line)
                for frame, line in traceback.walk_tb(error.__traceback__)
            ]
            cause = str(error)
            if isinstance(error, SyntaxError):
                places, cause = [*places, (error.filename or "", error.lineno or 1)], error.msg
            own = {str(self._file.parent / name) for name in self._files}
            if places := [(file, line) for file, line in places if file in own]:
                place = "{}, line {}".format(*places[-1])
            elif isinstance(subject, type):
                place = self._place_of_class(subject)
            else:
                place = self._place_of(subject) if subject else str(self._file)
            raise PluginError(f"{place}: {what}: {type(error).__name__}: {cause}") from error

    def _place_of(self, method: str) -> str:
        code = getattr(inspect.unwrap(getattr(self._rule, method)), "__code__", None)
        return f"{code.co_filename}, line {code.co_firstlineno}" if code else str(self._file)

    def _place_of_class(self, found: type) -> str:
        for number, line in enumerate(self._files[self._file.name].splitlines(), 1):
            if line.lstrip().startswith(f"class {found.__name__}(".encode()):
                return f"{self._file}, line {number}"
        return str(self._file)


class _Importer:
    """Runs a plug-in and the modules beside it, and leaves none of them in `sys.modules`."""

    def __init__(self, folder: Path, files: Files) -> None:
        self._folder, self._files = folder, files
        self._modules: dict[str, ModuleType] = {}

    def run(self, name: str) -> ModuleType:
        """Returns the module of the file with this name."""
        if name not in self._modules:
            module = self._modules[name] = ModuleType(f"miniorbit_plugin_{uuid.uuid4().hex}")
            module.__file__ = str(self._folder / name)
            vars(module)["__builtins__"] = vars(builtins) | {"__import__": self._import}
            sys.modules[module.__name__] = module  # a dataclass looks its module up there
            try:
                exec(compile(self._files[name], module.__file__, "exec"), vars(module))
            finally:
                del sys.modules[module.__name__]
        return self._modules[name]

    def _import(self, name: str, *arguments: Any, **options: Any) -> ModuleType:
        if f"{name}.py" in self._files and name not in NEVER_BESIDE:
            return self.run(f"{name}.py")
        return __import__(name, *arguments, **options)


def as_array(answer: object) -> NDArray[Any]:
    """A copy of a rule's answer, as an array of numbers or truth values."""
    try:
        array = np.array(answer)
    except ValueError:
        raise WrongAnswerError("returned rows of different lengths") from None
    if array.dtype.kind not in "biuf":
        raise WrongAnswerError(f"returned {answer!r:.60}, and not numbers")
    if array.dtype.kind == "f" and np.isnan(array).any():
        raise WrongAnswerError("returned NaN")
    return array


def as_satellites(answer: object) -> Ints:
    """A rule's answer as satellites' numbers."""
    array = as_array(answer)
    if array.dtype.kind == "b":
        raise WrongAnswerError("returned True or False, and not satellites' numbers")
    if array.dtype.kind == "f" and (odd := (array != array.round()) | (abs(array) > 2**53)).any():
        raise WrongAnswerError(f"returned {array[odd][0]:g}, which is no satellite's number")
    return array.astype(np.int64)


def as_flags(answer: object, count: int, item: str) -> Bools:
    """A rule's answer as True or False for each of `count` items, such as links."""
    array = as_array(answer)
    check_length(array, count, f"True or False for each {item}")
    if array.dtype.kind != "b" and count:
        raise WrongAnswerError(f"returned numbers, and not True or False for each {item}")
    return array.astype(bool, copy=False)


def check_length(array: NDArray[Any], count: int, wanted: str) -> None:
    """Raises WrongAnswerError unless the array is one row of this length."""
    if array.shape != (count,):
        found = f"the shape {array.shape}" if array.shape else "a single value"
        raise WrongAnswerError(f"returned {found}; it must return {wanted}: the shape ({count},)")


def latitudes_and_longitudes_deg(positions_km: NDArray[Any]) -> NDArray[np.float64]:
    """(2, satellites): where the satellites are, as seen from the Earth's centre."""
    x, y, z = positions_km.T
    degrees: NDArray[np.float64] = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
    return degrees
