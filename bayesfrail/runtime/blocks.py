"""Working through a large table a part at a time."""

#: About this many numbers at once: enough to hide Python's overhead, few enough to bound the memory.
_NUMBERS = 500_000


def blocks(length: int, width: int) -> list[slice]:
    """Slices that cover `length` rows of `width` numbers each."""
    size = max(1, _NUMBERS // max(width, 1))
    return [slice(begin, min(begin + size, length)) for begin in range(0, length, size)]
