"""The main program of a training job. It prints its progress, and ends if the front end does."""

import json
import logging
import os
import sys

import sketch_core as sc
from sketch_core.snapshot import unpack
from sketchd.model.addresses import Address
from sketchd.runtime.logs import configure_logging
from sketchd.runtime.processes import exit_when_input_closes
from sketchd.store.connection import connect
from sketchd.store.operators import OperatorStore
from sketchd.workers.learned import ready_fields


def main() -> None:
    os.nice(19)
    configure_logging()
    redis_url, tenant, name, token = json.loads(sys.stdin.readline())
    exit_when_input_closes()
    store = OperatorStore(connect(redis_url))
    address = Address(tenant, name)
    shown = 0.0

    def show(fraction: float) -> None:
        nonlocal shown
        if fraction >= shown + 0.005:
            shown = fraction
            print(f"{shown:.3f}", flush=True)

    if (training := store.training(address)) is None:
        return
    try:
        state = unpack(training)
        outcome = ready_fields(sc.learn_sketch(list(state.arrays["train"]), progress=show, **state.fields))
    except sc.SketchError as error:
        outcome = {"status": "failed", "error": str(error)}
    except Exception as error:
        logging.getLogger("sketchd.operators").exception("training %s failed", address)
        outcome = {"status": "failed", "error": f"training failed with {type(error).__name__}; the log has the cause"}
    store.finish(address, token, **outcome)


if __name__ == "__main__":
    main()
