"""Enough digits that a printed comparison of numbers is true."""

_GIVEN, _ALL = 6, 17


def digits_apart(value: float, *others: float, least: int = _GIVEN) -> int:
    """The fewest significant digits that tell `value` from each of the `others` that differs."""
    others = tuple(other for other in others if other < value or other > value)
    for digits in range(least, _ALL):
        if all(f"{value:.{digits}g}" != f"{other:.{digits}g}" for other in others):
            return digits
    return _ALL


def apart(value: float, *limits: float, least: int = _GIVEN) -> tuple[str, ...]:
    """Format a value and its limits with enough digits to tell them apart.

    A limit as short as one that a user types is never rounded.
    """
    digits = digits_apart(value, *limits, least=least)
    return f"{value:.{digits}g}", *(
        f"{limit:g}" if float(f"{limit:g}") == limit else f"{limit:.{digits}g}" for limit in limits
    )
