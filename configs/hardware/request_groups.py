"""Which registers travel in one Modbus request. The driver and the tick's budget share this."""

from collections.abc import Iterable
from typing import NamedTuple

from .profile import MEASURED, STATUS, Profile
from .registers import DataTable, Register


class RegisterGroup(NamedTuple):
    """The registers of one request, in the order of their addresses."""

    table: DataTable
    span: range
    names: tuple[str, ...]

    def joined(self, other: "RegisterGroup") -> "RegisterGroup":
        """This group, extended by one that starts no earlier."""
        span = range(self.span.start, max(self.span.stop, other.span.stop))
        return RegisterGroup(self.table, span, self.names + other.names)


def with_scales(profile: Profile, names: Iterable[str]) -> set[str]:
    """Those of `names` that the profile has, and the changing registers that scale them."""
    present = set(names).intersection(profile.names)
    return present | _changing_scales(profile, present)


def polled(profile: Profile, *, measures: bool) -> set[str]:
    """The converter's registers that a tick reads. It `measures` unless a meter does."""
    names = with_scales(profile, (*(MEASURED if measures else ()), *STATUS, *_charge(profile)))
    # A converter with nothing to report is still asked, or its loss would go unseen.
    return names | _changing_scales(profile, profile.written) or {"command"}


def metered(profile: Profile) -> set[str]:
    """The meter's registers that a tick reads."""
    return with_scales(profile, (*MEASURED, *_charge(profile)))


def identifying(profile: Profile) -> set[str]:
    """The registers read on each connection: the model's marks, and scales that ticks rely on."""
    registers = profile.registers
    constant = {register.name for register in registers if register.constant}
    return {register.name for register in registers if register.expect} | {
        name
        for register in registers
        for name in register.sources
        if name in constant or register.name in profile.written
    }


def group_reads(profile: Profile, names: Iterable[str]) -> list[RegisterGroup]:
    """The fewest reads of those registers that the profile allows."""
    groups: list[RegisterGroup] = []
    for single in sorted(_singles(profile, names), key=lambda g: (g.table, g.span.start, g.names)):
        last = groups[-1] if groups else None
        if (
            last
            and last.table == single.table
            and single.span.start - last.span.stop <= profile.read_across
            and single.span.stop - last.span.start <= profile.max_read
        ):
            groups[-1] = last.joined(single)
        else:
            groups.append(single)
    return groups


def group_writes(profile: Profile, names: Iterable[str]) -> list[RegisterGroup]:
    """One write for each run of adjoining registers, the command's last."""
    functions = {register.name: write_function(profile, register) for register in profile.registers}
    groups: list[RegisterGroup] = []
    for single in sorted(_singles(profile, names), key=lambda group: group.span.start):
        last = groups[-1] if groups else None
        if (
            last
            and last.span.stop == single.span.start
            and functions[last.names[-1]] == functions[single.names[0]] == 16
        ):
            groups[-1] = last.joined(single)
        else:
            groups.append(single)
    return sorted(groups, key=lambda group: "command" in group.names)


def write_function(profile: Profile, register: Register) -> int:
    """The Modbus function that writes the register in a request of its own."""
    table, span = profile.span(register)
    if register.write_function:
        return register.write_function
    if table == "coil":
        return 5
    # Function 6 would write a wider value in halves, and the device would act on each.
    return 6 if profile.write_function == 6 and len(span) == 1 else 16


def _charge(profile: Profile) -> list[str]:
    return ["charge"] if profile.gives_charge else []


def _singles(profile: Profile, names: Iterable[str]) -> list[RegisterGroup]:
    wanted = set(names)
    return [
        RegisterGroup(*profile.span(register), (register.name,))
        for register in profile.registers
        if register.name in wanted
    ]


def _changing_scales(profile: Profile, names: set[str]) -> set[str]:
    registers = profile.registers
    scales = {name for register in registers if register.name in names for name in register.sources}
    return scales - {register.name for register in registers if register.constant}
