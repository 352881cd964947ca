"""The one lock around PyTensor's compiler."""

import threading

COMPILING = threading.RLock()
"""Hold this to rewrite or compile a graph, or to run a function that PyTensor keeps storage for.

Dask calls us from several threads. PyTensor's flags and Python's warning filters are global, so two
threads that each change and restore them leave the wrong ones behind.
"""
