"""The documented name of `studies.helpers.grids`."""

from studies.helpers.grids import *  # noqa: F403
