"""On PYTHONPATH, this measures the coverage of pytest's processes; with SERVERS set, also of all that tests start."""

import os
import threading
import time
from pathlib import Path

# The tests kill their servers, which therefore save as they go.
SAVE_SECONDS = 2


def keep_saving(measurement):
    while threading.main_thread().is_alive():
        time.sleep(SAVE_SECONDS)
        measurement.save()


is_started_by_a_test = "PYTEST_CURRENT_TEST" in os.environ
if os.environ.get("SERVERS") or not is_started_by_a_test:
    import coverage

    measurement = coverage.Coverage(config_file=Path(__file__).parents[3] / "pyproject.toml", auto_data=True)
    measurement.start()
    if is_started_by_a_test:
        threading.Thread(target=keep_saving, args=[measurement], daemon=True).start()
