"""The body of a compressed exchange: a row of 16-bit words, told as changes to the row before.

Bits are read from the low end of each byte. Each item starts with two of them, which name one of the four
kinds below. A checksum over the whole row shows that both sides still agree on it.
"""

import struct
import zlib
from collections.abc import Sequence

_SAME, _RUN, _TOGGLE, _LITERAL = range(4)
# A run's length is 2 plus the sum of these fields. Each but the first follows only on one of all ones.
_RUN_FIELDS = (2, 4, 8, 16)
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def checksum(words: Sequence[int]) -> int:
    """CRC-32/MPEG-2 over the words, high byte first. That is zlib's CRC, mirrored and not inverted."""
    mirrored = zlib.crc32(struct.pack(f">{len(words)}H", *words).translate(_MIRRORED)) ^ 0xFFFFFFFF
    return int.from_bytes(mirrored.to_bytes(4, "little").translate(_MIRRORED), "big")


def compress(words: Sequence[int], before: Sequence[int]) -> bytes:
    fields: list[tuple[int, int]] = []
    unchanged = 0
    for word, old in zip(words, before, strict=True):
        if word == old:
            unchanged += 1
            continue
        fields += _run(unchanged)
        fields += [(_TOGGLE, 2)] if word == int(not old) else [(_LITERAL, 2), (word, 16)]
        unchanged = 0
    stream = length = 0
    for value, width in fields + _run(unchanged):
        stream |= value << length
        length += width
    return stream.to_bytes((length + 7) // 8, "little")


def expand(body: bytes, before: Sequence[int]) -> list[int]:
    """Raises ValueError unless `body` tells exactly as many words as `before` has."""
    bits, words, index = _Bits(body), list(before), 0
    while index < len(words):
        kind = bits.take(2)
        if kind == _RUN:
            index += 1 + bits.take_run()
        elif kind == _TOGGLE:
            words[index] = int(not words[index])
        elif kind == _LITERAL:
            words[index] = bits.take(16)
        index += 1
    if index > len(words) or bits.left >= 8:
        raise ValueError("it has too many words")
    return words


def _run(length: int) -> list[tuple[int, int]]:
    if length < 2:
        return [(_SAME, 2)] * length
    fields, rest = [(_RUN, 2)], length - 2
    for width in _RUN_FIELDS:
        ones = (1 << width) - 1
        fields.append((min(rest, ones), width))
        if rest < ones:
            break
        rest -= ones
    return fields


class _Bits:
    def __init__(self, body: bytes) -> None:
        self._stream = int.from_bytes(body, "little")
        self.left = 8 * len(body)

    def take(self, width: int) -> int:
        if width > self.left:
            raise ValueError("it ends too soon")
        value = self._stream & ((1 << width) - 1)
        self._stream >>= width
        self.left -= width
        return value

    def take_run(self) -> int:
        total = 0
        for width in _RUN_FIELDS:
            total += (value := self.take(width))
            if value < (1 << width) - 1:
                break
        return total
