"""The `gridloop` command, and `python -m gridloop`."""

import atexit
import gc
import sys


def run() -> None:
    # Searching the loaded libraries for garbage, again and again and at the exit, takes a sixth of
    # a small design's time. A node keeps Python's frequent, short searches.
    if sys.argv[1:2] != ["node"]:
        gc.set_threshold(20_000)
        atexit.register(gc.freeze)
    try:
        from .cli.main import main
    except KeyboardInterrupt:
        sys.exit(130)
    main()


if __name__ == "__main__":
    run()
