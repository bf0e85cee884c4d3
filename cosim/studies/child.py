"""A worker process: it performs the tasks that its parent writes to it, and ends when its parent does."""

import os
import pickle
import queue
import signal
import threading


def main() -> None:
    """Answers go to what was standard output. Whatever a library prints there goes to standard error."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides
    answers, tasks = os.fdopen(os.dup(1), "wb"), queue.SimpleQueue[bytes]()
    os.dup2(2, 1)

    def listen() -> None:
        with os.fdopen(os.dup(0), "rb") as orders:
            try:
                while True:
                    tasks.put(pickle.load(orders))
            finally:
                os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        pickle.dump(pickle.loads(tasks.get())(), answers)
        answers.flush()


if __name__ == "__main__":
    main()
