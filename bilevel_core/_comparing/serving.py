"""The main loop of a worker process. Requests come on standard input, replies go on output."""

import ctypes
import logging
import os
import pickle
import queue
import signal
import sys
import threading
from collections.abc import Callable
from typing import IO, Any

from bilevel_core._parallel.streams import spell_what_streams_lack

_PR_SET_PDEATHSIG = 1


def relay(stream: IO[bytes], messages: "queue.SimpleQueue[Any]", at_end: Callable[[], Any]) -> None:
    """Moves pickles from a pipe to a queue in the background. A queue can be read with a limit."""

    def read() -> None:
        with stream:
            try:
                while True:
                    messages.put(pickle.load(stream))
            except (EOFError, OSError, pickle.UnpicklingError):
                at_end()

    threading.Thread(target=read, name="bilevel-relay", daemon=True).start()


def serve() -> None:
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # Solvers print from C, and nothing that they print or read may touch the pipes.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    spell_what_streams_lack()
    if sys.platform == "linux":
        # The thread below cannot notice the parent's death while a solver holds the GIL.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    logging.getLogger("bilevel").addHandler(logging.NullHandler())

    def send(kind: str, content: Any = None) -> None:
        pickle.dump((kind, content), outgoing)
        outgoing.flush()

    from bilevel_core._comparing.jobs import Job, outcomes_of, refusal_of
    from bilevel_core._planning.registry import installed

    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    relay(incoming, requests, lambda: os._exit(0))
    _ = installed().steps, installed().solvers
    send("ready")
    while True:
        request = requests.get()
        try:
            if isinstance(request, Job):
                for outcome in outcomes_of(request, lambda on: send("searching", on)):
                    send("answer", outcome)
            else:
                send("answer", refusal_of(request))
        except Exception as error:
            send("failed", f"{type(error).__name__}: {error}")
        else:
            sys.stdout.flush()
            send("done")
