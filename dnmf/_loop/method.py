"""What the one outer loop asks of a way to iterate."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, Protocol

from dnmf._requests import Factor, Routine, Side

if TYPE_CHECKING:
    from dnmf._loop.state import Problem, State
    from dnmf._loop.stopping import Stop

# How well one factor is solved for the other. "rough" and "close" take a bounded number of steps,
# and leave multiplicative updates room to go on. "best" is to a tolerance.
Accuracy = Literal["rough", "close", "best"]
Watcher = Callable[["State"], bool] | None


class Method(Protocol):
    def copies(self, balance: bool) -> int:
        """How many arrays of a factor's size an iteration holds at once."""

    def prepare(self, problem: "Problem", state: "State", stop: "Stop") -> Routine["State"]:
        """From a measured start to the state that the first iteration needs."""

    def iterate(self, problem: "Problem", state: "State", watcher: Watcher) -> Routine["State"]:
        """One iteration. `watcher` tells whether a state with a gradient has converged."""

    def last(self, problem: "Problem", state: "State") -> Routine["State"]:
        """The factors to return, which may differ from those to go on from."""

    def measure(
        self, problem: "Problem", W: Factor, H: Factor, exactly: bool = False
    ) -> Routine["State"]:
        """The state of a run that starts at (W, H). `exactly` sums the error entry by entry."""

    def solve(
        self, problem: "Problem", side: Side, other: Factor, accuracy: Accuracy
    ) -> Routine[Factor]:
        """The best factor for a fixed other one."""
