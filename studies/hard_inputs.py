"""The documented name of `studies.helpers.hard_inputs`."""

from studies.helpers.hard_inputs import *  # noqa: F403
