"""Times as decimal text and as integer nanoseconds. A float in between would lose the last digits."""

from decimal import Context, Decimal, InvalidOperation

LATEST_NS = 2**62  # The year 2116. Differences of stamps still fit in 64 bits.

_EXACT = Context(prec=60, traps=[InvalidOperation])


def scaled(text: str, factor: int) -> Decimal:
    """The exact product. Raises ValueError if the text is no finite number."""
    try:
        value = _EXACT.multiply(Decimal(text), factor)
    except InvalidOperation:
        raise ValueError("is not a number") from None
    if not value.is_finite():
        raise ValueError("is not a finite number")
    return value


def parse_stamp(text: str, unit_ns: int) -> int:
    """Nanoseconds, from a count of some unit."""
    value = scaled(text, unit_ns)
    if not -LATEST_NS < value < LATEST_NS:
        raise ValueError("is too large for a time in its unit")
    return round(value)


def seconds_text(t_ns: int) -> str:
    """Seconds with nine exact decimals."""
    whole, part = divmod(abs(t_ns), 10**9)
    return f"{'-' if t_ns < 0 else ''}{whole}.{part:09d}"
