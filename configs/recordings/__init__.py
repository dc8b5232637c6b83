"""Records of a lab's own instruments, from which a design can be made."""
