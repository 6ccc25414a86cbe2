"""What the commands print."""

import os
import re
import sys


def say(text: str) -> None:
    """Print a line that may hold a user's text, without the characters that steer a terminal.

    If nobody is reading any more, as after `| head`, the command goes on in silence.
    """
    try:
        print(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
