"""How a child process takes the pipe from its parent."""

import os
import sys
from typing import BinaryIO


def take_stdin() -> BinaryIO:
    """Returns standard input under another descriptor, and leaves the null device in its place.

    On Windows, SciPy's and NumPy's libraries inspect standard input as they load, which waits for any read of it that
    is pending. A late import would then hang behind the thread that listens to the parent.
    """
    pipe = os.fdopen(os.dup(sys.stdin.fileno()), "rb")
    null = os.open(os.devnull, os.O_RDONLY)
    os.dup2(null, sys.stdin.fileno())
    os.close(null)
    return pipe
