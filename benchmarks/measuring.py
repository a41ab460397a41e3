"""Timing rivals in turn, and printing Markdown tables."""

import gc
from collections.abc import Callable, Iterable
from itertools import chain
from time import perf_counter


def timed(work: Callable[[], object]) -> float:
    start = perf_counter()
    work()
    return perf_counter() - start


def best_of(rounds: int, *trials: Callable[[], float]) -> list[float]:
    """The least of each trial's seconds. They take turns, so that a slow spell of the machine hits all alike."""
    times = []
    for _ in range(rounds):
        gc.collect()
        times.append([trial() for trial in trials])
    return [min(column) for column in zip(*times, strict=True)]


def table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    header = list(header)
    for cells in chain([header, ["---"] * len(header)], rows):
        print("|", " | ".join(map(str, cells)), "|", flush=True)
    print(flush=True)
