"""The `progress` argument of compare and sweep."""

import contextlib
from collections.abc import Callable, Iterator

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.progress import progress_bar

Count = Callable[[int, int], None]  # how many are done, and how many there are in all


@contextlib.contextmanager
def counter(progress: Count | bool | None, things: str) -> Iterator[Count]:
    if progress is True:
        with progress_bar(things) as update:
            yield lambda done, total: update(done / total, f"{done} of {total}")
    elif progress is None or progress is False:
        yield lambda done, total: None
    elif callable(progress):
        yield progress
    else:
        raise DecPomdpError(f"progress is True, or a function of two counts, not {progress!r:.80}")
