"""How survivors recover, from the plant's record alone."""

import numpy as np


def errors(record, design, lost):
    """The survivors' spread in points, and their mean voltage's error as a fraction."""
    left = [name not in lost for name in design.grid.names]
    designed = np.array([design.equilibrium.voltage[name] for name in design.grid.names])[left]
    wanted = record.set_voltage or designed.mean()
    spread = 100 * np.ptp(record.share[:, left], axis=1)
    return spread, np.abs(record.voltage[:, left].mean(axis=1) / wanted - 1)


def recovery(record, design, lost, after):
    """Seconds until the shares stay within 1 point, and the mean voltage within 0.3%."""
    spread, voltage = errors(record, design, lost)
    return tuple(
        np.inf if outside[-1] else float(record.time[outside].max(initial=after) - after)
        for outside in (spread > 1, voltage > 0.003)
    )


def statuses(testbed):
    return testbed._fleet.statuses
