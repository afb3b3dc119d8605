"""Run the job in a process that is killed, or waits for a line of input, just before a change on disk.

python interrupted.py CONFIG_AS_JSON kill|wait PATTERN
"""

import json
import os
import re
import signal
import sys

from sdcm_dask.nightly.job import run_nightly

_PATH_ARGUMENT = {"os.rename": 1, "os.remove": 0, "os.rmdir": 0, "shutil.rmtree": 0}


def main(config, action, pattern):
    waited = []

    def interrupt(event, arguments):
        if event not in _PATH_ARGUMENT or waited:
            return
        if re.search(pattern, f"{event} {arguments[_PATH_ARGUMENT[event]]}"):
            if action == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
            print("waiting", flush=True)
            waited.append(sys.stdin.readline())

    sys.addaudithook(interrupt)
    return 0 if run_nightly(json.loads(config)).passed else 4


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
