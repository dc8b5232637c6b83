"""The modular design: each generator is certified from the data at its own bus and links."""
