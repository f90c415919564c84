"""Numbers that loggers and PLCs give in place of a reading, with either sign."""

import numpy as np
from numpy.typing import NDArray

CUSTOMARY = (
    *(999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999, 99999999),
    *(6999, 7999, 32767, 32768, 65535),  # the limits of 16-bit formats
)
TIMES_LARGEST = 10  # by which one must exceed a tag's real readings, to be taken as a code
_AS_SENT = np.array(CUSTOMARY, np.float32)


def is_customary(sizes: NDArray[np.float64]) -> NDArray[np.bool_]:
    """In single precision, in which they mostly travel."""
    with np.errstate(over="ignore"):
        return np.isin(sizes.astype(np.float32), _AS_SENT)
