"""The interaction campaign: every feature with every fault, judged by the plant's true state."""
