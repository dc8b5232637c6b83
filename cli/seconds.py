"""The type of an option that is a length of time."""

from typing import Any

import click

_MAX_SECONDS = 1e8


class _Seconds(click.ParamType):
    """Unlike `click.FloatRange`, this refuses NaN."""

    name = "seconds"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        seconds = click.FLOAT.convert(value, param, ctx)
        if not 0 < seconds <= _MAX_SECONDS:
            self.fail(f"{value} is not above 0 and at most {_MAX_SECONDS:g} seconds.", param, ctx)
        return seconds


SECONDS = _Seconds()
