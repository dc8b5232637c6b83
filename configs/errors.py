"""The errors that reach users. Each message names the place, the cause and the remedy."""


class GridloopError(Exception):
    """No valid design, a failed check or a failed run. The command line exits with 1."""


class InputError(GridloopError):
    """A bad file or bad usage. The command line exits with 2."""
