"""Each alarm in words, with its remedy, as a status and a log carry it."""

from . import alarms

_BY_HAND = "Check the converter, and switch it off by hand"
_DEAF = "no order, not even a stop, can reach this node"
_LIVE = {"read": "is live", "inferred": "looks live", "left on": "may be live"}
_TWINS = {
    True: "another node speaks for this generator, and has the same converter's address. End one "
    "of the two; if they are on two benches, give each grid file its own name",
    False: "another bench of the same name uses this broker: its node for this generator has "
    "another converter or rated voltage. Give each grid file its own name, or its own broker",
    None: "another node speaks for this generator, from this bench or another of the same name. "
    "End one of the two, or give each grid file its own name",
}
_GIVES_WAY = {
    "limit": "its bus is beyond",
    "sharing": "sharing gives way to keep its bus at",
    "mean voltage": "sharing and the mean voltage give way to keep its bus at",
}
_VOLTAGE_CAUSES = {
    "cannot sink": "It cannot sink current, and more is fed in, as by PV, than the loads near it "
    "take: curtail that, or add a load or a battery",
    "outage": "A generator is out: bring it back, or move load or PV",
    "set-points": "Set the mean voltage and the weights nearer to the design's, or move load or PV",
    "load": "Its loads take more than its lines can bring: lighten them, or add a line",
    "infeed": "More is fed in near it, as by PV, than its lines can carry away: curtail that",
}
_UNHEARD = {
    "silent": "no usable neighbour: nothing comes from {names}, so it holds its trim and does not "
    "share. Check the broker, the network and those nodes",
    "late": "no usable messages from {names}: they come too late, or this node's don't get there, "
    "so it does not share with them. The design can use a network delay of up to {ms:.3g} ms each "
    "way. Mend the network, or raise max_age and design again",
    "other design": "no usable messages from {names}, whose design is not this node's, so it does "
    "not share with them. Give all nodes one design with `gridloop apply`",
}
_RELIEF = {True: "Shed load", False: "Curtail what is fed in"}


def in_words(alarm: alarms.Alarm) -> str:
    """What the alarm means, and what to do."""
    match alarm:
        case alarms.NotKnownOff(""):
            return f"the stop was sent, not verified, as the output can't be read back. {_BY_HAND}"
        case alarms.NotKnownOff(failure):
            return f"the output may still be on ({failure}). {_BY_HAND}"
        case alarms.Uncontrolled(evidence):
            return (
                f"the converter {_LIVE[evidence]} and uncontrolled: this node is in standby, and "
                "neither commands nor protects it. Take it over with `gridloop start --arm`, or "
                "switch it off with `gridloop stop`"
            )
        case alarms.Twin(same_converter):
            return _TWINS[same_converter]
        case alarms.Denied(channel, ""):
            return (
                f"{_DEAF if channel == 'orders' else 'it cannot share'}: it has only one of its "
                "two connections to the broker. Let the broker accept two for each node"
            )
        case alarms.Denied(channel, refusal):
            return f"{_DEAF if channel == 'orders' else 'it cannot listen'}: {refusal}"
        case alarms.Unguarded(names):
            return (
                f"the node of {', '.join(names)} is silent, and no watchdog switches that "
                "converter off, so it may still be on with nothing to trip it. Start the node "
                "again, or switch the converter off by hand"
            )
        case alarms.Unheard(names, cause, usable_delay):
            return _UNHEARD[cause].format(names=", ".join(names), ms=1e3 * usable_delay)
        case alarms.NotRestoring(why):
            return f"{why}. Bring back the nodes that are not heard, or mend the network"
        case alarms.Island(names):
            return (
                f"island: the lines no longer seem to join it to {', '.join(names)}, so it does "
                "not share with them, and keeps its voltage near theirs. Close the line or plug "
                "the converter in, or correct the grid file's lines"
            )
        case alarms.VoltagesDiffer(own, name, theirs):
            return (
                f"the nodes disagree on the set voltage: {own:g} V here, and {theirs:g} V at "
                f"{name}. One of them missed the order, so give `gridloop set --voltage` again"
            )
        case alarms.Oscillating():
            return (
                f"{oscillation_in_brief(alarm)}. The devices are probably slower than declared, or "
                "the lines stiffer. Measure the devices with `gridloop probe GRID --step VOLTS "
                "--save FILE`, or declare their refresh and response_time, then design again"
            )
        case alarms.Frozen(quantities):
            return (
                f"frozen reading: no change in {quantities} while the command moved, so the "
                "command is held. Check the meter, the lines, and that the converter is under "
                "remote control"
            )
        case alarms.SharesApart(seconds):
            return (
                f"shares apart for over {seconds:.0f} s, many times the predicted settling time. "
                "Check that each converter follows its command, and the grid file's lines and "
                "voltage_band"
            )
        case alarms.AtVoltageLimit(volts, gives_way, cause):
            limit = f"the voltage limit of {volts:.4g} V"
            return f"{_GIVES_WAY[gives_way]} {limit}. {_VOLTAGE_CAUSES[cause]}"
        case alarms.Overloaded(rated_current, giving):
            return (
                f"overloaded: its current is above its rating of {rated_current:g} A. "
                f"{_RELIEF[giving]}, or bring back the generators that are off, held or have low "
                "weights"
            )
        case alarms.BatteryAtLimit(None):
            return "its battery's charge register gives no value, so the charge is not balanced"
        case alarms.BatteryAtLimit(limit):
            giving = limit == "min_charge"
            return (
                f"its battery is at its {limit} and still {'gives' if giving else 'takes'} "
                f"current, since no other generator does. {_RELIEF[giving]}, or it trips"
            )
    raise TypeError(f"there are no words for {alarm!r}")


def oscillation_in_brief(alarm: alarms.Oscillating) -> str:
    """Without cause and remedy, as the reason for a trip."""
    action = {
        "backed off": f"so its sharing gains are lowered to {100 * alarm.gain:.2g}%",
        "holding": "and lower gains are no help, so the command is held",
        "last chance": "and it trips if that comes back after the hold",
        "failed": "and neither lower gains nor a hold ended it",
    }[alarm.stage]
    return f"oscillating with a period of {alarm.period:.2g} s, {action}"
