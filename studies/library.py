"""The documented name of `studies.helpers.library`."""

from studies.helpers.library import *  # noqa: F403
