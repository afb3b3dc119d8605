"""Observe one more order, and be killed at the n-th change on disk while the scorer is saved over its old state.

python killed_saving.py FOLDER N...
Each N is tried in a forked process, on a copy of the folder that is named FOLDER-N.
"""

import os
import shutil
import signal
import sys
from itertools import count

import sdcm_dask as sdcm

ORDER = {"order_id": 10**6, "placed_at": "2025-11-02", "account_id": "A1", "device": "D1", "card": "C1"}
ORDER |= {"amount": 20.0, "channel": "web", "coupon": False}


def _save_until(scorer, folder, fatal):
    changes = count(1)

    def kill(event, arguments):
        is_write = event == "open" and "w" in str(arguments[1])
        if (is_write or event in ("os.mkdir", "os.rename", "os.remove", "os.rmdir")) and next(
            changes
        ) == fatal:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(kill)
    scorer.save(folder)


def main(folder, *moments):
    scorer = sdcm.open_scorer(folder, reasons=0)
    scorer.observe(ORDER)
    for fatal in moments:
        copy = shutil.copytree(folder, f"{folder}-{fatal}")
        if not (child := os.fork()):
            _save_until(scorer, copy, int(fatal))
            os._exit(0)
        print("killed" if os.waitpid(child, 0)[1] else "saved")


if __name__ == "__main__":
    main(*sys.argv[1:])
