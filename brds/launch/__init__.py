"""Grids and studies: many runs that share what they can, and one table of their results."""

from brds.launch.study import Study, grid

__all__ = ["Study", "grid"]
