"""The error that bad input raises."""


class InputError(ValueError):
    """Input that cannot be used. The message names the argument, file, row or credit at fault.

    Examples:
        >>> try:
        ...     dc.Tranche(pool, 3, 7, "5Y")
        ... except dc.InputError as error:
        ...     print(error)
        attach is 3, but must be a fraction of the pool, from 0 to 1 (3% is 0.03)
    """


def require_at_most(count: int, things: str, limit: int) -> None:
    if count > limit:
        raise InputError(f"there are {count:,} {things}, and the limit is {limit:,}")
