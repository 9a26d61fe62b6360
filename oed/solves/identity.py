"""What a store knows a model and a design by.

These digests are part of the store's format: a change to them discards every user's solves. They
are exact, unlike those by which ranks compare their arguments.
"""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import inspect
import pickle
import types
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from oed.errors import InputError
from oed.parallel.fingerprint import code_objects
from oed.solves.modules import Modules


class Solver:
    """An object that states what its methods, used as models, depend on and can bear.

    Attributes
    ----------
    identity : str
        Stands for all that determines the outputs, besides theta, the design and h.
    concurrent : int
        How many threads may call a model of one theta at once.
    timeout : float or None
        The seconds after which it gives a solve up. Which solves fail depends on this.
    modules : Modules or None
        The user's code that it runs, if it runs any.
    """

    identity: str
    concurrent: int = 1
    timeout: float | None = None
    modules: Modules | None = None


def solver_of(model: Any) -> Solver:
    """Return the `Solver` whose method `model` is, or one with the defaults."""
    owner = getattr(getattr(model, "func", model), "__self__", None)
    return owner if isinstance(owner, Solver) else Solver()


def model_digest(model: Callable[..., Any]) -> str:
    """Digest the name, the code and the source file of `model`, and of the functions it wraps."""
    return digest(list(_traits(model, {})))


def modules_of(model: Callable[..., Any]) -> Modules | None:
    """Return the user's modules behind `model`, which its digest does not cover."""
    seen: dict[int, Any] = {}
    key = digest(list(_traits(model, seen)))
    roots = [part.__globals__ for part in seen.values() if inspect.isfunction(part)]
    stated = filter(None, (solver_of(part).modules for part in seen.values()))
    return next(stated, Modules(key, roots) if roots else None)


def design_digest(design: Any) -> str:
    """Digest the exact value of `design`, or refuse one whose value cannot be told."""
    try:
        return digest(design)
    except Exception as error:
        raise InputError(
            f"a store cannot tell this design from another ({error}); describe it by numbers, "
            "text, arrays, lists and dicts, or leave out store",
            "store",
        ) from None


def digest(value: Any) -> str:
    """Return a digest that two values share only if they are equal, and of the same types."""
    return hashlib.sha256(_spell(value).encode()).hexdigest()[:32]


def _spell(value: Any) -> str:
    kind = type(value)
    if value is None or kind in (bool, int, float, complex, str, bytes, range, type(...)):
        return ascii(value)
    if isinstance(value, PurePath):
        return f"path{str(value)!a}"
    if kind in (list, tuple):
        return f"{kind.__name__}({','.join(map(_spell, value))})"
    if kind in (set, frozenset):
        return f"set({','.join(sorted(map(_spell, value)))})"
    if kind is dict:
        return f"dict{_spell(list(value.items()))}"
    if (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        return f"array({value.dtype},{value.shape},{hashlib.sha256(value.tobytes()).hexdigest()})"
    if isinstance(value, types.CodeType):
        return _spell([value.co_code, value.co_consts, value.co_names])
    if inspect.isroutine(value):
        raise TypeError(f"it holds the function {value.__name__}")
    if dataclasses.is_dataclass(value) and hasattr(value, "__dict__"):
        return f"{kind.__qualname__}{_spell(vars(value))}"
    return f"pickle({hashlib.sha256(pickle.dumps(value, 4)).hexdigest()})"


def _traits(model: Any, seen: dict[int, Any]) -> Iterator[Any]:
    if id(model) in seen:
        return
    seen[id(model)] = model
    if isinstance(model, functools.partial):
        yield from _traits(model.func, seen)
        yield from _arguments([*model.args, *model.keywords.items()], seen)
    elif isinstance(model, types.MethodType):
        if isinstance(model.__self__, Solver):
            yield model.__self__.identity
        else:
            yield type(model.__self__).__qualname__
            yield from _traits(model.__func__, seen)
    elif isinstance(model, types.FunctionType):
        yield model.__qualname__, model.__code__
        with suppress(OSError):
            yield hashlib.sha256(Path(model.__code__.co_filename).read_bytes()).digest()
        defaults = [*(model.__defaults__ or ()), *(model.__kwdefaults__ or {}).items()]
        yield from _arguments(defaults, seen)
        for neighbour in filter(inspect.isfunction, _neighbours(model)):
            yield from _traits(neighbour, seen)
    else:
        yield getattr(model, "__name__", type(model).__qualname__)
        inner = getattr(model, "__wrapped__", None) or getattr(model, "pyfunc", None)
        if inner or inspect.isfunction(inner := type(model).__call__):
            yield from _traits(inner, seen)


def _arguments(values: list[Any], seen: dict[int, Any]) -> Iterator[Any]:
    """Yield those of a function's bound arguments that cannot be a cache or a log."""
    for value in values:
        if isinstance(value, tuple):
            yield from _arguments(list(value), seen)
        elif isinstance(value, int | float | str | np.generic | np.ndarray | None):
            yield value
        elif inspect.isfunction(value):
            yield from _traits(value, seen)


def _neighbours(function: types.FunctionType) -> Iterator[Any]:
    """Yield what it encloses, and the globals of its own module that it names.

    In a notebook these are its code as well, and no source file covers them.
    """
    for cell in function.__closure__ or ():
        with suppress(ValueError):
            yield cell.cell_contents
    for code in code_objects(function):
        for value in map(function.__globals__.get, code.co_names):
            if getattr(value, "__globals__", None) is function.__globals__:
                yield value
