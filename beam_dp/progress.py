"""Shows that long work is going on: on a terminal, once it has taken a second."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def counting(
    title: str, total: float | None = None, **style: Any
) -> Iterator[Callable[[float], object]]:
    from tqdm import tqdm

    with tqdm(total=total, desc=title, delay=1, leave=False, disable=None, **style) as bar:
        yield bar.update
