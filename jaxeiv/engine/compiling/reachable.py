"""All that a piece of Python can read, to tell without tracing it that it has not changed."""

import builtins
import dis
import functools
import hashlib
from collections.abc import Hashable, Iterator
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

_STATELESS = {"jaxeiv", "jax", "jaxlib", "jaxtyping", "equinox", "optax", "numpy", "math", "builtins"}
_STATELESS |= {"abc", "dataclasses", "functools", "itertools", "operator", "typing"}
_WAYS_OUT = {"globals", "eval", "exec", "open", "input", "__import__", "random", "load", "loadtxt", "genfromtxt"}
_MOST_OBJECTS = 2000


class _Unknown(Exception):
    """The code can reach something whose state cannot be seen."""


def reachable_state(code: Any) -> Hashable | None:
    """The instructions and values in reach of ``code``: its attributes, closures and globals. None if in any doubt."""
    try:
        return _Walk().state(code)
    except (_Unknown, RecursionError, ValueError):  # the last: a closure's variable has no value yet
        return None


class _Walk:
    def __init__(self) -> None:
        self._seen: dict[int, tuple[int, Any]] = {}

    def state(self, value: Any) -> Hashable:
        if value is None or type(value) in (bool, int, float, complex, str, bytes, range, slice):
            return repr(value)
        if id(value) in self._seen:
            return "again", self._seen[id(value)][0]
        if len(self._seen) > _MOST_OBJECTS or isinstance(value, Tracer):
            raise _Unknown
        self._seen[id(value)] = len(self._seen), value
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return _array_state(value)
        if isinstance(value, ModuleType | np.ufunc | np.dtype | type(len)):
            return _constant(value)
        if isinstance(value, type):
            return tuple(base if _is_stateless(base) else self._all(_members(base)) for base in value.__mro__)
        if isinstance(value, FunctionType):
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            read = [] if _is_stateless(value) else [*_globals_read(value), vars(value)]
            return value.__code__, self._all([*cells, value.__defaults__, value.__kwdefaults__, *read])
        return self.state(type(value)) if type(value) is not SimpleNamespace else None, self._all(_parts(value))

    def _all(self, values: Any) -> Hashable:
        return tuple(map(self.state, values))


def _parts(value: Any) -> list:
    own = getattr(value, "__dict__", None)
    if isinstance(value, tuple | list):
        return [*value, own]
    if isinstance(value, dict):
        return [*value, *value.values(), own]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    slots = any(getattr(base, "__slots__", ()) for base in type(value).__mro__)
    if own is None or slots or isinstance(value, set | str | bytes | bytearray | int | float):  # state besides that
        raise _Unknown
    return [own]


def _members(cls: type) -> list:
    """Python and equinox keep their own records under names with an underscore at both ends."""
    members = {name: getattr(cls, name, None) for name in vars(cls) if name != "_abc_impl"}
    return [member for member in members.items() if callable(member[1]) or not member[0].endswith("__")]


def _globals_read(function: FunctionType) -> Iterator[Any]:
    for name in _global_names(function.__code__):
        yield function.__globals__.get(name, getattr(builtins, name, None))


@functools.lru_cache(1024)
def _global_names(code: CodeType) -> tuple[str, ...]:
    steps = list(dis.get_instructions(code))
    if _WAYS_OUT.intersection(code.co_names) or any(step.opname == "IMPORT_NAME" for step in steps):
        raise _Unknown
    inner = [name for part in code.co_consts if isinstance(part, CodeType) for name in _global_names(part)]
    return *(step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")), *inner


def _is_stateless(value: Any) -> bool:
    """A function goes by its globals, since a wrapper takes the ``__module__`` of what it wraps."""
    module = value.__globals__.get("__name__") if isinstance(value, FunctionType) else getattr(value, "__module__", "")
    name = str(value.__name__ if isinstance(value, ModuleType) else module)
    return name.partition(".")[0] in _STATELESS or name == "collections.abc"


def _constant(value: Any) -> Hashable:
    if isinstance(value, np.ufunc | np.dtype) or _is_stateless(value) and "random" not in value.__name__:
        return value
    raise _Unknown


def _array_state(value: Any) -> Hashable:
    try:
        array = np.asarray(value)
    except (TypeError, RuntimeError):  # a random key, or an array on other hosts
        raise _Unknown from None
    if array.dtype.hasobject:
        raise _Unknown
    return type(value), array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
