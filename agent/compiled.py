"""Inner loops, written as plain Python on arrays, that Numba compiles once there is enough work to pay for it.

Loading Numba takes a second and 100 MB, and compiling half a minute the first time. A site of a few sections does
without. The results are the same either way.
"""

import contextlib
import functools
import importlib.util
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

_PATIENCE_S = 1.0  # spent in interpreted kernels: about what loading the compiled ones costs
# Kernels allocate nothing, so they can do without reference counts, which would cost more than their arithmetic.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}


class _Compiler:
    def __init__(self) -> None:
        self.on = False
        self.patience_s = _PATIENCE_S
        self.helpers: list[Callable[..., Any]] = []

    def compiled(self, function: Callable[..., Any], *, afresh: bool = False) -> Any:
        import numba
        from numba.extending import register_jitable

        while self.helpers:
            register_jitable(forceinline=True, **_OPTIONS)(self.helpers.pop())
        if not afresh:
            # Numba keeps code by name, and renews it only when the kernel's own file changes.
            function.__qualname__ += _stamp(function)
        with contextlib.suppress(RuntimeError, OSError):  # there is no folder to keep the code in
            fast = numba.njit(cache=True, **_OPTIONS)(function)
            if not afresh:
                return fast
            fast.recompile()  # which empties what is kept, for the next start
        return numba.njit(**_OPTIONS)(function)


def _stamp(function: Callable[..., Any]) -> str:
    """Changes with any file from which a kernel may take helpers or constants."""
    folders = Path(function.__code__.co_filename).parent, Path(__file__).with_name("diagnosis")
    return f"_{max(file.stat().st_mtime_ns for folder in folders for file in folder.glob('*.py')):x}"


_COMPILER = _Compiler()


def compile_kernels() -> bool:
    """Has each kernel compiled at its next call. False if Numba is not installed."""
    _COMPILER.on = _COMPILER.on or importlib.util.find_spec("numba") is not None
    return _COMPILER.on


def compile_only_when_asked() -> None:
    """For a process that must not pause, however long it runs."""
    _COMPILER.patience_s = math.inf


def helper(function: Callable[P, R]) -> Callable[P, R]:
    """A function that kernels may call."""
    _COMPILER.helpers.append(function)
    return function


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """A loop that Python calls. It writes its results into arrays that it is given."""
    compiler, fast = _COMPILER, None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal fast
        if not compiler.on:
            began = time.perf_counter()
            result = function(*arguments)  # type: ignore[call-arg]
            compiler.patience_s -= time.perf_counter() - began
            if compiler.patience_s < 0 and not compile_kernels():
                compile_only_when_asked()
            return result
        if fast is None:
            fast = compiler.compiled(function)
            try:
                return fast(*arguments)
            except Exception:  # the kept code is unreadable, as after a power cut. Any other cause is raised again.
                fast = compiler.compiled(function, afresh=True)
        return fast(*arguments)

    return call  # type: ignore[return-value]
