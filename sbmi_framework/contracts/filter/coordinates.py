"""Optional `Filter` members that define the coordinates in which states are interpolated."""

from ...models.equations import Equations
from ...numerics import Array


class StateCoordinates:
    """Converts a filter state to and from unconstrained coordinates. The default is the identity."""

    def unconstrain(self, equations: Equations, state: Array) -> Array:
        """Convert `state` to the coordinates that interpolators work on.

        The coordinates should vary smoothly with the parameters, and any values of them must be valid.

        Parameters
        ----------
        equations : Equations
            The model.
        state : ndarray of shape (state rows, points)

        Returns
        -------
        ndarray of shape (coordinates, points)
        """
        return state

    def constrain(self, equations: Equations, coordinates: Array) -> Array:
        """Convert `coordinates` to a filter state: the inverse of `unconstrain`.

        Parameters
        ----------
        equations : Equations
            The model.
        coordinates : ndarray of shape (coordinates, points)

        Returns
        -------
        ndarray of shape (state rows, points)
        """
        return coordinates
