"""The package's errors and warnings."""

import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent.parent)


class BayesfrailError(ValueError):
    """Something was refused. The message says what, where, and what to do about it."""


class DataError(BayesfrailError):
    """A file or a table cannot be used as it is."""


class FormulaError(BayesfrailError):
    """A formula cannot be understood."""


class ModelError(BayesfrailError):
    """A baseline, prior or setting is unknown, or does not go with the rest."""


class BayesfrailWarning(UserWarning):
    """A result was produced, but should not be read without this."""


class DataWarning(BayesfrailWarning):
    """The data were used, but not as a reader might assume."""


class ConvergenceWarning(BayesfrailWarning):
    """A fit did not pass its convergence checks."""


def warn(message: str, category: type[BayesfrailWarning]) -> None:
    """Warn at the line of the caller's own code, however deep in the package this is raised."""
    warnings.warn(message, category, skip_file_prefixes=(_PACKAGE,), stacklevel=2)
