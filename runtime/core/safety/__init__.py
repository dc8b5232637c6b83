"""What is allowed: the states, the trips, the start and the safe state."""
