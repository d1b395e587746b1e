"""Processes that keep a problem in memory, and time one side of a comparison on request."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Worker:
    """Calls the methods of the object that a script passes to `serve`, in a process of its own."""

    def __init__(self, *command):
        self._process = subprocess.Popen(
            list(map(str, command)),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | ONE_THREAD,
        )

    def start(self, method, *arguments):
        print(json.dumps([method, arguments]), file=self._process.stdin, flush=True)

    def result(self):
        if not (line := self._process.stdout.readline()):
            raise RuntimeError(f"{self._process.args} has failed.")
        return json.loads(line)

    def call(self, method, *arguments):
        self.start(method, *arguments)
        return self.result()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.stdin.close()
        self._process.wait()


def serve(server, comm=None):
    """Answer calls until the input ends. Under MPI, rank 0 speaks for all."""
    speaks = comm is None or comm.rank == 0
    while True:
        line = sys.stdin.readline() if speaks else None
        if comm is not None:
            # A rank that waited inside MPI would spin, and take a core from the side being timed.
            arrived = comm.Ibarrier()
            while not arrived.Test():
                time.sleep(0.001)
            line = comm.bcast(line)
        if not line:
            return
        method, arguments = json.loads(line)
        result = getattr(server, method)(*arguments)
        if speaks:
            print(json.dumps(result), flush=True)


def peak_megabytes():
    """Of this process alone. The figure of getrusage starts from that of the parent."""
    status = Path("/proc/self/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1024
