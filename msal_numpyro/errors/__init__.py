"""The package's own exceptions and warning categories.

Their text is a `Message` of `messages.py`, which the command can reword. `problems.py` has a record
for each thing that can be wrong with a fit, and words them all.
"""

import inspect
import os
import warnings
from pathlib import Path

from msal_numpyro.errors.messages import Message

_PACKAGE = f"{Path(__file__).parent.parent}{os.sep}"


class _FromParts(Exception):
    """An exception whose arguments are the parts of one `Message`."""

    def __init__(self, *parts: object) -> None:
        super().__init__(Message(*parts))


class InputError(_FromParts, ValueError):
    """A table or an argument cannot be used. The message names the cause."""


class ModelStructureError(ValueError):
    """`SALGibbs` was given a model whose posterior its updates would not sample."""


class FitError(_FromParts, RuntimeError):
    """The input was valid, but no estimate could be computed from it."""


class MSALWarning(_FromParts, UserWarning):
    """The base class of every warning that the package gives."""


class ConvergenceWarning(MSALWarning):
    """The fit did not meet the convergence rule, so `converged` is False."""


class RivalModeWarning(MSALWarning):
    """Another partition of the rows fits about as well as the one reported."""


class DataWarning(MSALWarning):
    """The table has a feature that SAL mixtures describe badly, such as repeated rows."""


class PriorWarning(MSALWarning):
    """Much of a component's scale matrix, sigma, comes from the prior and not from the rows."""


class PoleWarning(MSALWarning):
    """EM moved a component's location onto a row, where the likelihood is infinite."""


def warn(warning: MSALWarning) -> None:
    """Give a warning, attributed to the line of the user's code that called into the package."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(warning, stacklevel=level)
