"""What a node does about an operator's orders. Like the core, it does no I/O."""
