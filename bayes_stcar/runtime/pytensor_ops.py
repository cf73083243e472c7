"""A PyTensor operation whose work is done by compiled loops."""

from collections.abc import Callable
from typing import Any

import numba

from bayes_stcar.runtime.fallback import or_public_way
from bayes_stcar.runtime.fingerprint import fingerprint


def implement_in_numba(op_type: type, function: Callable[..., Any]) -> None:
    """Have PyTensor's Numba backend run `function` for this operation.

    PyTensor caches a graph only if each operation gives it a key, and the call for that is private.
    """

    def with_key(op: Any, **_: Any) -> tuple[Any, str | None]:
        with or_public_way(f"a cache key for {op}"):
            return numba.njit(function), fingerprint(str(op), function)
        return numba.njit(function), None

    with or_public_way("PyTensor's cache keys"):
        from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

        register_funcify_and_cache_key(op_type)(with_key)
        return
    from pytensor.link.numba.dispatch import numba_funcify

    numba_funcify.register(op_type)(lambda op, **_: numba.njit(function))
