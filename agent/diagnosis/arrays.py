"""Small helpers for the arrays of a design."""

from collections.abc import Sequence

import numpy as np


def stack(parts: Sequence[object], dtype: type = float) -> np.ndarray:
    """Sections on the first axis, and adjacent in memory, so that NumPy's inner loops are long."""
    return np.asfortranarray(np.array(parts, dtype=dtype))


def require_shapes(owner: object, **shapes: tuple[int, ...]) -> None:
    """Raises ValueError unless each named attribute of `owner` is a finite array of that shape."""
    for name, shape in shapes.items():
        array = getattr(owner, name)
        if array.shape != shape or not np.isfinite(array).all():
            raise ValueError(f"{name} must hold finite numbers in shape {shape}, not {array.shape}: calibrate again")


def require_positive(owner: object, *names: str) -> None:
    for name in names:
        if not np.all((value := np.asarray(getattr(owner, name))) > 0) or np.isinf(value).any():
            raise ValueError(f"{name} must be positive. Delete this design, then run `plantwatch calibrate`.")
