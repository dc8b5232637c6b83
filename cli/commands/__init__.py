"""One module per command, named like it, each with a click command called `command`."""
