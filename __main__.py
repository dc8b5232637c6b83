"""The `gridloop` command, and `python -m gridloop`."""

import sys


def run() -> None:
    try:
        from .cli.main import main
    except KeyboardInterrupt:
        sys.exit(130)
    main()


if __name__ == "__main__":
    run()
