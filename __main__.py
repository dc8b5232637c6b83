"""`python -m gridloop` is the `gridloop` command."""

from .cli.main import main

main()
