"""Timing on a shared machine: CPU time, with rivals taking turns."""

import os
import subprocess
import sys
import time

import numpy as np


def cpu_clock():
    """Count the CPU time of this process and of its finished children."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def seconds(function, clock=cpu_clock):
    start = clock()
    function()
    return clock() - start


def race(*functions, rounds=15, warm_up=True, clock=cpu_clock):
    """Return median times. The functions take turns, so a busy machine slows them alike."""
    if warm_up:
        for function in functions:
            function()
    times = [[seconds(function, clock) for function in functions] for _ in range(rounds)]
    return np.median(times, axis=0)


def python(*arguments, **environment):
    """Return what a new Python process prints."""
    # Without bytecode, each process would compile numba's own source again.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | environment
    command = [sys.executable, "-W", "ignore", *arguments]
    return subprocess.check_output(command, env=environment, text=True)
