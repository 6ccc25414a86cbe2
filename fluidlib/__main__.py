"""Entry point of the `fluidlib` command, and of `python -m fluidlib`."""

import gc
import os
import sys


def main() -> int:
    """Run the command, and return its exit status.

    Under an ASCII locale, restart in Python's UTF-8 mode. Python could otherwise not load a
    compiled module whose path has a non-ASCII character.
    """
    if sys.getfilesystemencoding() == "ascii" and os.environ.get("PYTHONUTF8") != "1":
        again = [sys.executable, *sys.orig_argv[1:]]
        os.execve(sys.executable, again, os.environ | {"PYTHONUTF8": "1"})

    # Collect garbage less often: most objects that the imports create live until the exit.
    gc.set_threshold(100_000, 20, 100)
    from fluidlib.companion import cli

    status = cli.main()
    gc.freeze()  # and do not search them for garbage at the exit
    return status


if __name__ == "__main__":
    sys.exit(main())
