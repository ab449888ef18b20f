"""Tell the caller what was set aside, assumed or suspect."""

import inspect
import warnings


def notice(message: str) -> None:
    """Give a `UserWarning` that points at the line that called the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("emvs_lib."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
