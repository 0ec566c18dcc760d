"""On PYTHONPATH, this measures the coverage of every process that the tests start."""

import threading
import time

import coverage

# The tests kill their servers, which therefore save as they go.
SAVE_SECONDS = 2


def keep_saving(measurement):
    while threading.main_thread().is_alive():
        time.sleep(SAVE_SECONDS)
        measurement.save()


if measurement := coverage.process_startup() or coverage.Coverage.current():
    threading.Thread(target=keep_saving, args=[measurement], daemon=True).start()
