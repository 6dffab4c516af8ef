"""Named tuples that have gained fields. A tuple can be unpacked, so it cannot gain items."""

from typing import Any, Self, TypeVar, cast

import jax

Result = TypeVar("Result", bound=tuple)


def with_attributes(result: Result, **values: Any) -> Result:
    """A copy with these attributes set."""
    copy = tuple.__new__(type(result), result)
    vars(copy).update(sorted((vars(result) | values).items()))
    return copy


class WithAttributes:
    """A base, listed before a named tuple, for one that has further attributes. All are leaves."""

    def __init_subclass__(cls) -> None:
        def flattened(result: Any) -> tuple[tuple, tuple[str, ...]]:
            return (*result, *vars(result).values()), tuple(vars(result))

        def unflattened(names: tuple[str, ...], parts: Any) -> Any:
            count, kind = len(parts) - len(names), cast(Any, cls)
            return with_attributes(
                kind(*parts[:count]), **dict(zip(names, parts[count:], strict=True))
            )

        jax.tree_util.register_pytree_node(cls, flattened, unflattened)

    def _replace(self, **items: Any) -> Self:
        return with_attributes(super()._replace(**items), **vars(self))  # type: ignore[misc]
