"""Type aliases."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: A scipy.sparse array. scipy ships no annotations.
Sparse: TypeAlias = Any
#: A number for one fit, or an array with one entry for each replication of a simulation.
Batch: TypeAlias = Any
