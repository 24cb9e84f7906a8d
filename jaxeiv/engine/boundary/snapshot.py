"""Copies of the user's objects and functions as they are now, so that a `Fit` never changes."""

import copy
import dis
import functools
import site
import sys
import sysconfig
from types import BuiltinMethodType, CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxeiv.engine.boundary.labels import is_labelled


def snapshot(value: Any) -> Any:
    """A deep copy, in which the user's functions keep the present values of the globals that they read."""
    return _Copier().copy(value)


def reached(value: Any) -> list:
    """A value with all that it holds or reads, other than numbers and text."""
    copier = _Copier(shallow=True)
    copier.copy(value)
    return [original for original, _ in copier.seen.values()]


def is_users_module(value: Any) -> bool:
    """Whether a value is a module from the user's own files."""
    path = getattr(value, "__file__", None) if isinstance(value, ModuleType) else None
    return bool(path) and not _is_installed(path, vars(value))


class _Copier:
    def __init__(self, shallow: bool = False) -> None:
        self.seen: dict[int, tuple[Any, Any]] = {}
        self._shallow = shallow

    def copy(self, value: Any) -> Any:
        if value is None or isinstance(value, int | float | str | ModuleType | jax.Array):
            return value
        if isinstance(value, type):
            return self._class(value) if type(value) is type and _is_users_class(value) else value
        if id(value) not in self.seen:
            self.seen[id(value)] = value, self._new(value)
        return self.seen[id(value)][1]

    def _new(self, value: Any) -> Any:
        if isinstance(value, FunctionType):
            return value if _is_installed(value.__code__.co_filename, value.__globals__) else self._function(value)
        if type(value) in (list, dict):
            return self._filled(value, type(value)(), value)
        if isinstance(value, tuple) and (type(value) is tuple or hasattr(value, "_make")):
            return getattr(value, "_make", tuple)(map(self.copy, value))
        if type(value) is functools.partial:
            return functools.partial(self.copy(value.func), *self.copy(value.args), **self.copy(value.keywords))
        if isinstance(value, MethodType):
            return MethodType(self.copy(value.__func__), self.copy(value.__self__))
        if isinstance(value, BuiltinMethodType) and isinstance(value.__self__, dict | list | set | np.ndarray):
            return getattr(self.copy(value.__self__), value.__name__)
        if isinstance(value, np.vectorize):
            return np.vectorize(
                self.copy(value.pyfunc), value.otypes, excluded=value.excluded, signature=value.signature
            )
        if isinstance(value, eqx.Module):
            fields = {name: self.copy(field) for name, field in vars(value).items()}
            return value if all(fields[name] is vars(value)[name] for name in fields) else with_fields(value, fields)
        try:
            if isinstance(value, SimpleNamespace) or hasattr(value, "__dict__") and _is_users_class(type(value)):
                new = copy.copy(value)
                if (kind := self.copy(type(value))) is not type(value):
                    object.__setattr__(new, "__class__", kind)
                return self._filled(value, new, vars(value))
            if self._shallow or callable(value) and type(value).__module__.startswith("jax"):
                return value
            return _own_labelled(value) if is_labelled(value) else copy.deepcopy(value)
        except Exception:  # an open file, a lock, and whatever else refuses to be copied
            return value

    def _filled(self, value: Any, new: Any, contents: Any) -> Any:
        self.seen[id(value)] = value, new  # before its contents, which may lead back to it
        if isinstance(contents, list):
            new += map(self.copy, contents)
        else:
            (new if contents is value else vars(new)).update({key: self.copy(part) for key, part in contents.items()})
        return new

    def _class(self, old: type) -> type:
        """A subclass with its own copies of the attributes and methods."""
        if id(old) not in self.seen:
            try:
                new = type(old.__name__, (old,), {"__module__": old.__module__, "__slots__": ()})
            except Exception:  # it does not allow subclasses
                return old
            self.seen[id(old)], self.seen[id(new)] = (old, new), (new, new)
            for name, member in vars(old).items():
                if (
                    name == "__call__"
                    or not name.startswith("__")
                    and (isinstance(member, FunctionType) or not hasattr(member, "__get__"))
                ):
                    setattr(new, name, self.copy(member))
        return self.seen[id(old)][1]

    def _read_by(self, code: CodeType, value: Any) -> Any:
        """Of one of the user's modules, only the attributes that the code names are kept."""
        if not is_users_module(value):
            return self.copy(value)
        named = _names(code, only_globals=False) & vars(value).keys()
        return SimpleNamespace(**{name: self.copy(vars(value)[name]) for name in named})

    def _function(self, old: FunctionType) -> FunctionType:
        scope = {name: old.__globals__[name] for name in ("__name__", "__package__") if name in old.__globals__}
        cells = tuple(CellType() for _ in old.__closure__ or ())
        new = FunctionType(old.__code__, scope, old.__name__, self.copy(old.__defaults__), cells)
        self.seen[id(old)] = old, new
        new.__qualname__, new.__kwdefaults__ = old.__qualname__, self.copy(old.__kwdefaults__)
        vars(new).update(self.copy(vars(old)))
        scope |= {
            name: self._read_by(old.__code__, old.__globals__[name])
            for name in _names(old.__code__, only_globals=True)
            if name in old.__globals__
        }
        for name, cell, source in zip(old.__code__.co_freevars, cells, old.__closure__ or (), strict=True):
            if source != CellType():  # empty until its variable is assigned
                value = source.cell_contents
                cell.cell_contents = value if name == "__class__" else self._read_by(old.__code__, value)
        return new


def _own_labelled(value: Any) -> Any:
    return value.copy().set_axis(value.index.copy(deep=True))


def with_fields(module: Any, fields: dict[str, Any]) -> Any:
    """An equinox module with some fields replaced, static ones too, and with no check run."""
    changed = object.__new__(type(module))
    vars(changed).update(vars(module) | fields)
    return changed


@functools.lru_cache(1024)
def _names(code: CodeType, only_globals: bool) -> frozenset[str]:
    """The globals that some code reads, or those and the attributes."""
    loads = (step.argval for step in dis.get_instructions(code) if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    inner = (_names(part, only_globals) for part in code.co_consts if isinstance(part, CodeType))
    return frozenset(loads if only_globals else code.co_names).union(*inner)


def _is_users_class(kind: type) -> bool:
    scope = vars(sys.modules.get(kind.__module__, sys.modules["__main__"]))
    return not _is_installed(scope.get("__file__") or "", scope) and kind.__module__ not in sys.builtin_module_names


def _is_installed(path: str, scope: dict[str, Any]) -> bool:
    name = str(scope.get("__name__"))
    return name != "__main__" and (path.startswith(_library_folders()) or name.partition(".")[0] == "jaxeiv")


@functools.cache
def _library_folders() -> tuple[str, ...]:
    return sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages(), "<frozen"
