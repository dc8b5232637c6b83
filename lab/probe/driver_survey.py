"""Reads a device through the user's own driver, and says what looks wrong."""

from ...configs.microgrid.devices import connections
from ...configs.microgrid.grid import Grid
from ...drivers.device import open_device, open_load
from ...drivers.errors import DeviceError
from .hints import check_values
from .scpi_survey import Answer

_SET_POINT_STEP = 0.01  # volts: a driver doesn't say how finely its device holds a set-point


async def survey_driver(grid: Grid, name: str, role: str) -> tuple[list[Answer], list[str]]:
    """What `read` and `read_setting` give, none if they fail, and the problems."""
    is_load = role == "load_device"
    device = (open_load if is_load else open_device)(grid, name, read_only=True)
    try:
        reading = await device.read()
        setting = None if role == "meter" else await device.read_setting()
    except DeviceError as error:
        return [], [f"{error}."]
    finally:
        await device.close()
    answers = []
    if role != "device" or connections(grid, name)[1] is None:
        answers += [
            Answer(key, "read()", "", getattr(reading, key)) for key in ("voltage", "current")
        ]
    if setting:
        enabled, command, _ = setting
        answers.append(Answer("enabled", "read_setting()", str(enabled), enabled))
        answers.append(Answer("command", "read_setting()", "", command, _SET_POINT_STEP))
    values = {answer.name: answer.value for answer in answers if answer.value is not None}
    return answers, check_values(grid, name, values, is_load=is_load)
