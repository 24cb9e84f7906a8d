"""Work that Arrow and NumPy do without Python's lock, spread over a few threads that end with it."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, islice
from typing import Any

_MOST_THREADS = 4


def in_order(fn: Callable[[Any], Any], items: Iterable) -> Iterator:
    """``map(fn, items)``, which works a few items ahead."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    items, threads = iter(items), min(cores, _MOST_THREADS)
    first = list(islice(items, 2))
    if threads == 1 or len(first) < 2:
        yield from map(fn, chain(first, items))
        return
    with ThreadPoolExecutor(threads) as pool:
        waiting = deque(pool.submit(fn, first.pop(0)) for _ in range(2))
        for item in items:
            waiting.append(pool.submit(fn, item))
            if len(waiting) > threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
