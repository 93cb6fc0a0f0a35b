"""The package's own exceptions and warning categories."""

import inspect
import os
import warnings


class InputError(ValueError):
    """A table or an argument cannot be used. The message names the cause."""


class ModelStructureError(ValueError):
    """`SALGibbs` was given a model whose posterior its updates would not sample."""


class FitError(RuntimeError):
    """The input was valid, but no estimate could be computed from it."""


class MSALWarning(UserWarning):
    """Base of every doubt that the package raises about a fit."""


class ConvergenceWarning(MSALWarning):
    """The fit did not meet the convergence rule, so `converged` is False."""


class RivalModeWarning(MSALWarning):
    """Another partition of the rows fits about as well as the one reported."""


class DataWarning(MSALWarning):
    """The table has a feature that SAL mixtures describe badly, such as repeated rows."""


class PriorWarning(MSALWarning):
    """The prior, and not the rows, supplies much of a component's sigma."""


class PoleWarning(MSALWarning):
    """EM moved an apex onto a row, where the likelihood is infinite."""


def warn(doubt: MSALWarning) -> None:
    """Raise a warning at the user's line that called into the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(doubt, stacklevel=level)
