"""The default method's route for expensive models. ``docs/methods/auto.md`` describes it.

A *margin* here is a limit state function in units of its usual size, so that it falls by about 1
from the medians to failure. A *distance* is in standard normal space.
"""
