"""The design file, and what may be set or changed while a design runs."""
