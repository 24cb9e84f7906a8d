"""The user's functions and modules in a pickle."""

import importlib
import pickle
import sys
import warnings
from typing import Any, NoReturn
from weakref import WeakValueDictionary

from jaxeiv.engine.boundary.snapshot import snapshot
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.pickles import storable

_IN_USE: "WeakValueDictionary[int, Held]" = WeakValueDictionary()


@storable
class Held:
    """A value on its way into a pickle or out of one. It may be a module, a ``lambda``, or hold either."""

    def __init__(self, value: Any) -> None:
        self.value = value

    @classmethod
    def of(cls, value: Any) -> "Held":
        """The same holder for the same object, so that a pickle of many fits stores what they share only once."""
        return _IN_USE.setdefault(id(value), cls(value))

    def __deepcopy__(self, memo: dict) -> "Held":
        return Held(snapshot(self.value))

    def __getstate__(self) -> dict[str, Any]:
        value = self.value
        if isinstance(value, _Lost):
            return value.state
        name = getattr(value, "__qualname__", type(value).__name__)
        state: dict[str, Any] = {"name": name, "module": getattr(value, "__module__", None), "python": None}
        try:
            return state | _pickled(value)
        except Exception as error:
            warnings.warn(
                f"{name} cannot be pickled ({error}), so the stored fit will not be able to use it", stacklevel=2
            )
            return state | {"data": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        try:
            if state["data"] is None:
                raise ValueError("it could not be pickled")
            if state["python"] in (None, sys.implementation.cache_tag):
                self.value = pickle.loads(state["data"])
            else:  # compiled code belongs to one version of Python
                self.value = getattr(importlib.import_module(state["module"]), state["name"])
        except Exception as error:
            self.value = _Lost(state, str(error))


def _pickled(value: Any) -> dict[str, Any]:
    import cloudpickle

    data = cloudpickle.dumps(value)
    return {"data": data, "python": sys.implementation.cache_tag if b"CodeType" in data else None}


class _Lost:
    """Stands for what a pickle could not bring back, so that the rest of a fit still opens."""

    def __init__(self, state: dict[str, Any], reason: str) -> None:
        self.state, self._reason = state, reason

    def __call__(self, *args: Any, **options: Any) -> NoReturn:
        raise InputError(
            f"this needs {self.state['name']}, which was not restored with the fit ({self._reason}); fit again"
        )

    def __getattr__(self, name: str) -> Any:
        return object.__getattribute__(self, name) if name.startswith("_") or name == "state" else self


def released(value: Any) -> Any:
    """The value in a `Held`, or any other as it is."""
    return value.value if isinstance(value, Held) else value
