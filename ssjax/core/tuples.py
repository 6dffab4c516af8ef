"""Named tuples that have gained fields. A tuple can be unpacked, so it cannot gain items."""

from typing import Any, Self

import jax


class WithAttributes:
    """A base, listed before a named tuple, for one that has further attributes. All are leaves."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flattened, cls._unflattened)

    def with_attributes(self, **values: Any) -> Self:
        """A copy with these attributes set."""
        copy = tuple.__new__(type(self), self)  # type: ignore[type-var, arg-type]
        vars(copy).update(sorted((vars(self) | values).items()))
        return copy

    def _replace(self, **items: Any) -> Self:
        return super()._replace(**items).with_attributes(**vars(self))  # type: ignore[misc]

    def _flattened(self) -> tuple[tuple, tuple[str, ...]]:
        return (*self, *vars(self).values()), tuple(vars(self))  # type: ignore[misc]

    @classmethod
    def _unflattened(cls, names: tuple[str, ...], parts: Any) -> Self:
        count = len(cls._fields)  # type: ignore[attr-defined]
        return cls(*parts[:count]).with_attributes(**dict(zip(names, parts[count:], strict=True)))
