"""Run a command, and kill it at its nth change to the working folder: killed.py N COMMAND..."""

import itertools
import os
import signal
import sys

from dpsgym.cli import main

moments = itertools.count(1)
here = os.getcwd()


def kill_in_time(event, arguments):
    is_change = event == "os.rename" or (event == "open" and arguments[2] & os.O_WRONLY)
    is_here = is_change and os.path.abspath(str(arguments[0])).startswith(here)
    if is_here and next(moments) == int(sys.argv[1]):
        os.kill(os.getpid(), signal.SIGKILL)


sys.addaudithook(kill_in_time)
sys.exit(main(sys.argv[2:]))
