"""The point to evaluate next, and what is known of the step that leads there."""

from typing import NamedTuple

from jax import Array

from ..._arrays.vec import Vec


class Arrival(NamedTuple):
    x: Vec
    length: Array  # of the step, relative to x; NaN at the start
    mu: Array
    restoring: Array  # the step could only lessen the violation of several rows
    unmet: Array  # it could not meet the rows. For one, `mu` is then only the mean return
    pinned: Array  # how many steps in a row have been very short, at a kink
