"""What can go wrong, split by whose move it is next."""

import warnings


class ConsensusBaryError(Exception):
    """An error whose message is written for the user."""


class InputError(ConsensusBaryError, ValueError):
    """Bad input. The message names the file, the place and the cure."""


class RunError(ConsensusBaryError, RuntimeError):
    """The input was acceptable, but the computation failed."""


class ConsensusBaryWarning(UserWarning):
    """Something the user should know about a result that was still produced."""


def warn(message: str) -> None:
    warnings.warn(message, ConsensusBaryWarning, stacklevel=3)
