"""Timing, and one line of output per comparison."""

import statistics
import time
from collections.abc import Callable
from typing import Any


def timed(work: Callable[[], Any], budget: float = 1.0) -> tuple[float, Any]:
    """The median processor seconds over the calls that fit the budget, and the result.

    A first call that takes less than the budget only warms up.
    """
    times = []
    result = None
    while sum(times[1:]) <= budget and len(times) < 200:
        started = time.process_time()
        result = work()
        times.append(time.process_time() - started)
        if times[0] > 2 * budget:
            return times[0], result
    return statistics.median(times[1:]), result


def alternated(*works: Callable[[], Any], rounds: int = 4) -> list[float]:
    """Each one's median seconds. They take turns, so that a slow spell falls on all."""
    times = [[timed(work, 0)[0] for work in works] for _ in range(rounds)]
    return [statistics.median(own) for own in zip(*times, strict=True)]


def report(
    label: str, ratio: float, goal: float | None = None, *, most: bool = False, note: str = ""
) -> None:
    verdict = ""
    if goal is not None:
        met = ratio <= goal if most else ratio >= goal
        word = "met" if met else "MISSED"
        sign = "<=" if most else ">="
        verdict = f"{word} {sign}{goal:g}"
    digits = 1 if ratio >= 1 else 3
    print(f"  {label:<50}{ratio:>9.{digits}f}x  {verdict:<13}{note}".rstrip(), flush=True)


def require(condition: object, message: str) -> None:
    if not condition:
        raise SystemExit(f"The answers differ, so the timings mean nothing: {message}")
