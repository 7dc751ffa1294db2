"""What cumsample raises and warns. Each message names a cause and a cure."""


class CumsampleError(Exception):
    """A failure that the command line reports in one message, without a traceback."""


class InputError(CumsampleError, ValueError):
    """An argument or a file that cannot be used."""


class LimitError(InputError):
    """A job that is too large, refused before it starts."""


class UnavailableError(CumsampleError, ImportError):
    """An extra that is not installed, or hardware that is absent."""


class AccuracyWarning(UserWarning):
    """A reason to doubt some shots or a model. `Sampler.check` gives the details."""
