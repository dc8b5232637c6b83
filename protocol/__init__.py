"""What nodes and operators say to each other, apart from how it travels."""
