"""Fill numba's cache, with one process for each kind of sketch."""

from concurrent.futures import ProcessPoolExecutor

from sketch_core.registry import KINDS, sketch_type


def warm_up(kind: str) -> None:
    sketch_type(kind).warm_up()


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(warm_up, KINDS))
