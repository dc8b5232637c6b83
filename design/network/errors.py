"""The one way in which a well-posed design problem fails."""

from ...configs.errors import GridloopError


class NoDesign(GridloopError):
    """The LMIs have no solution, or the solver gave none that passes the eigenvalue check."""
