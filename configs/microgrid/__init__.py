"""The grid file: generators, buses and lines, and the devices that each one has."""
