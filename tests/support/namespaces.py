"""Test hosts: network namespaces on bridges, in a namespace of their own with no way out."""

import contextlib
import os
import subprocess


def ip(*arguments):
    subprocess.run(["ip", *arguments], check=True, capture_output=True)


class Site(contextlib.ExitStack):
    """Two switches joined by one cable. Every host also has a wire to the plant's switch."""

    def __init__(self):
        super().__init__()
        self._hosts = 0
        self._switches = self._namespace("switches")
        for bridge in ("left", "right", "field"):
            ip("-n", self._switches, "link", "add", bridge, "up", "type", "bridge")
        ip("-n", self._switches, "link", "add", "cable-l", "type", "veth", "peer", "cable-r")
        for end, bridge in (("cable-l", "left"), ("cable-r", "right")):
            ip("-n", self._switches, "link", "set", end, "master", bridge, "up")

    def host(self, number, side):
        """The prefix that runs a command on a new host at 10.77.0.N and 10.78.0.N."""
        name = self._namespace(f"host{number}")
        for bridge, network in ((side, "10.77.0"), ("field", "10.78.0")):
            port = f"{bridge}{number}"
            ip(
                "-n",
                name,
                "link",
                "add",
                bridge,
                "type",
                "veth",
                "peer",
                port,
                "netns",
                self._switches,
            )
            ip("-n", self._switches, "link", "set", port, "master", bridge, "up")
            ip("-n", name, "address", "add", f"{network}.{number}/24", "dev", bridge)
            ip("-n", name, "link", "set", bridge, "up")
        return ["ip", "netns", "exec", name]

    def set_cable(self, state):
        ip("-n", self._switches, "link", "set", "cable-l", state)

    def _namespace(self, label):
        name = f"gridloop-{os.getpid()}-{label}"
        ip("netns", "add", name)
        self.callback(ip, "netns", "delete", name)
        ip("-n", name, "link", "set", "lo", "up")
        return name
