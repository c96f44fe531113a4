"""Hands on the messages that wait in several subscriptions in the order of their stamps.

An executor takes one message from each subscription in turn. After a busy moment, a camera would thus run seconds
ahead of an IMU, whose samples would then count as too late.
"""

import heapq
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from mimc_vins.ros.messages import stamp_ns


class Queue(NamedTuple):
    """A sensor's subscription, what to do with each message, and what takes its stamps to the body's clock."""

    subscription: Any
    handle: Callable[[Any], None]
    offset_ns: int


def drain(queues: Iterable[Queue], first: Queue, message: Any) -> None:
    """Handle a message that was taken from one queue, and all that wait in any. Each queue keeps its own order."""
    taken = {queue: [message] if queue is first else [] for queue in queues}
    more = True
    while more:  # While one is emptied, the others may fill again.
        more = False
        for queue, messages in taken.items():
            while (waiting := _take(queue.subscription)) is not None:
                messages.append(waiting)
                more = True
    timed = [[(stamp_ns(one) + queue.offset_ns, queue, one) for one in messages] for queue, messages in taken.items()]
    for _, queue, one in heapq.merge(*timed, key=lambda entry: entry[0]):
        queue.handle(one)


def _take(subscription: Any) -> Any:
    with subscription.handle:
        taken = subscription.handle.take_message(subscription.msg_type, subscription.raw)
    return taken and taken[0]
