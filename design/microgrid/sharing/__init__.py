"""The secondary control: which links to use, their weights, and the consensus gains."""
