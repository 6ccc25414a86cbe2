"""What the commands print."""

import os
import re
import sys


def say(text: str) -> None:
    """Print a line that may contain a user's text, without terminal control characters.

    If the pipe has been closed, as after `| head`, the command continues without printing.
    """
    try:
        print(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
