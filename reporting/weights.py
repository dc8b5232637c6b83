"""Gives a record the weights and the mean voltage that were in force, to be judged by them."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from ..configs.designs.design_file import Design
from ..configs.designs.weights import WeightRule
from ..configs.experiments.run_folder import SetPointChange
from .record import Array, Record

_AT_RATING = 0.01  # of the rated current
_CHARGE_DECIMALS = 4


def with_set_points(
    record: Record, design: Design | None, changes: Iterable[SetPointChange]
) -> Record:
    """The record with these changes, and with the weights that its batteries' charges give."""
    changes = sorted(changes, key=lambda change: change.time)
    if design is None or not len(record.time) or not (changes or record.charge):
        return record
    names, weight, voltage = record.grid.names, np.ones_like(record.current), None
    for change in changes:
        if change.dg in names and change.weight is not None:
            weight[record.time >= change.time, names.index(change.dg)] = change.weight
        if change.voltage and change.time <= record.time[-1]:
            voltage = change.voltage
    # A weight of 0 is how a recording shows a battery that has left.
    excused = weight == 0
    weight[excused] = 1.0
    given = record.current.sum(axis=1)  # a pack that has left has no direction of its own
    for name, charge in record.charge.items():
        if design.grid.generator(name).battery and np.isfinite(charge).all():
            k, rule = names.index(name), WeightRule(design, name)
            weight[:, k], excused[:, k] = _battery(rule, weight[:, k], charge, given)
    unequal = (weight != 1).any(axis=1, keepdims=True)
    excused |= unequal & (np.abs(np.abs(record.share) - 1) < _AT_RATING)
    return dataclasses.replace(record, weight=weight, excused=excused, set_voltage=voltage)


def _battery(
    rule: WeightRule, ordered: Array, charge: Array, current: Array
) -> tuple[Array, Array]:
    """A pack's weight at each instant, and whether it is leaving the sharing."""
    instants = np.column_stack([ordered, charge.round(_CHARGE_DECIMALS), current < 0])
    cases, case_of = np.unique(instants, axis=0, return_inverse=True)
    found = np.array(
        [
            (rule.balanced(weight, charge)[int(taking)], rule.room(charge)[int(taking)] < 1)
            for weight, charge, taking in cases.tolist()
        ]
    )[case_of.ravel()]
    return found[:, 0], found[:, 1]
