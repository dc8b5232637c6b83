"""Control laws, each with all that only it needs. A law gives a wish, not a command."""
