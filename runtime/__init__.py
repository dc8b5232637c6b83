"""One node: control law, safety states, clock and telemetry."""
