"""Numerical routines that know nothing of tables or fits.

`component_density.py` has the density of one component, which needs the Bessel function of the
files named `bessel` and of `debye.py`. `streams.py`, `gig_draws.py` and `triangular.py` are the
random numbers and the linear algebra of the sweep, in forms that `fusing.py` can have compiled as
one function. `platform.py` tells whether code is for a CPU. `partitions.py` has the quick
clusterings from which chains start.
"""

from typing import Any, TypeAlias

# An array of NumPy or of JAX, or a plain number. The two libraries share no type that mypy can use.
Array: TypeAlias = Any
