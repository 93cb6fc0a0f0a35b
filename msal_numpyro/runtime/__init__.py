"""How chains run, with no statistics in it.

`driver.py` advances the chains of a kernel, such as `mixture_kernel.py`, a segment at a time.
`padding.py` lets many tables share a program, which `compiling.py` makes and `program_cache.py`
keeps. `session.py` holds what the chains of one call share: `hosts.py`, `checkpoint.py` and
`progress.py`.
"""
