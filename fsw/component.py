"""What the models of a run's parts have in common."""

from typing import Protocol

from starloop.bus.batch import Batch
from starloop.bus.messages import Message


class Component(Protocol):
    """A model with a step. It knows nothing of sockets or wall clocks.

    What it puts out depends on what it was given, and not on how time was cut into steps.
    """

    inputs: tuple[str, ...]
    """The topics that it takes."""

    def push(self, batch: Batch) -> None:
        """Take many good messages of one input topic."""

    def push_message(self, topic: str, message: Message) -> None:
        """Take one message that has passed `validate`. A command acts from its `t`."""

    def advance(self, t: float) -> list[Batch]:
        """Run up to and including `t`, and return the messages that are due by then."""

    def finish(self) -> list[Batch]:
        """What it still holds at the end of a run."""
