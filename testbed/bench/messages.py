"""What a run on a bench and its guardian tell each other."""

import msgspec

from ...configs.designs.design_file import Design
from ...configs.experiments.plant_effects import LoadStep
from ...configs.experiments.run_folder import Note
from ...protocol.messages import Status
from ...runtime.host.supervisor import Request


class BenchSetup(msgspec.Struct, frozen=True):
    """The first message to the guardian."""

    design: Design
    folder: str
    title: str
    """The name of the JUnit suite."""
    missing: tuple[str, ...]
    """The nodes to start."""
    within_reach: tuple[str, ...]
    """The generators whose devices can be stopped from this machine without their nodes."""
    node_options: tuple[str, ...]
    credentials_file: str | None
    reset: bool
    unbroken: bool
    """Requests follow each other at once, so a long pause means that the command is stuck."""
    given: float
    """When the user asked for the run, by `lab.clock`. Any later stop overtakes its arm."""


class BenchRequest(msgspec.Struct, frozen=True, omit_defaults=True):
    """Every request but the last is answered with a `BenchReport`."""

    nodes: dict[str, Request] = {}
    """One order for all of these, or with `online`, to wait until they are fit to be armed."""
    loads: tuple[LoadStep, ...] = ()
    notes: tuple[Note, ...] = ()
    """The descriptions of events, past or still to come."""
    begin: bool = False
    catch_up: bool = False
    """Wait until the run folder holds everything up to now."""
    last: bool = False


class BenchReport(msgspec.Struct, frozen=True):
    """The guardian's answer."""

    clock: float
    statuses: dict[str, Status]
    """Each node's latest, with its times on the same clock."""
    warnings: list[str]
