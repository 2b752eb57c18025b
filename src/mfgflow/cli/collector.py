"""Python's garbage collector, set for a process that loads PyTorch and Lightning."""

import atexit
import gc
from functools import cache


@cache
def avoid_full_collections() -> None:
    """Each one walks all the objects of those libraries, which live until the process ends. They
    would run again and again during the imports, and at the exit. Young garbage goes as usual."""
    gc.set_threshold(*gc.get_threshold()[:2], 1000)
    atexit.register(gc.freeze)
