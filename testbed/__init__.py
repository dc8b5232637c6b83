"""Software-in-the-loop runs: a broker, a plant and the nodes, started and joined."""
