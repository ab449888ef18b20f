"""Markov chains over models.

`gibbs` is Chapter 9's sampler, which needs probit's normal latents and a point-mass spike. `jump`
is Chapter 10's, for every link and spike and any number of classes. They propose models in one way
(`proposals`), and their chains are judged in one way (`diagnostics`).
"""

from contextlib import suppress
from pathlib import Path
from typing import Any

from numba import njit
from numba.extending import register_jitable

# Sums may be reordered, but NaN must stay NaN: it is how a diverging move comes to be refused.
_FAST_MATH = {"reassoc", "contract", "nsz"}
_OPTIONS: dict[str, Any] = {
    "fastmath": _FAST_MATH,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}

compiled = njit(cache=True, nogil=True, **_OPTIONS)
# A part is compiled only within its callers, which shortens the first fit. Called from Python, it
# runs as Python.
compiled_part = register_jitable(**_OPTIONS)


def _forget_stale_code() -> None:
    """Delete compiled code older than any file here: numba watches only a function's own file."""
    folder = Path(__file__).parent
    last_edit = max(source.stat().st_mtime for source in folder.rglob("*.py"))
    for index in folder.rglob("*.nbi"):
        with suppress(OSError):
            if index.stat().st_mtime < last_edit:
                index.unlink()


_forget_stale_code()
