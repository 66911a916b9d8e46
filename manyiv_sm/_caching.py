"""A cached property without the lock that it has before Python 3.12.

That lock is shared by all instances, so Dask's threads queue at it, and a small fit spends a
twentieth of its time there.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """Computed on first use, and then an ordinary attribute."""

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            value = instance.__dict__[self.attrname] = self.func(instance)
            return value
