"""The MQTT topics that carry the messages."""

from typing import Literal

from ..configs.parsing.files import slug

Channel = Literal["output", "status", "reply"]


def topic(grid: str, channel: Channel, generator: str | None) -> str:
    """What `generator` publishes on; with None, the filter for every generator."""
    return f"gridloop/{slug(grid)}/{channel}/{'+' if generator is None else slug(generator)}"


def order_topic(grid: str) -> str:
    """The one topic on which all of a grid's nodes take orders."""
    return f"gridloop/{slug(grid)}/order"
