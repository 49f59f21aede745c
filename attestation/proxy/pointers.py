"""Cap'n Proto's pointers, for the two things that pycapnp's reader does not tell or do.

The reader hides a struct's size: it reads any struct as any other. And it cannot copy a message that it
does not understand without the risk of aborting the process. No value is ever taken from here.
"""

import struct
from typing import NamedTuple

from attestation.proxy.framing import WORD, joined, segments

_POINTER = struct.Struct("<iI")
_STRUCT, _LIST, _FAR = range(3)
# Of a list's elements, by the code in its pointer. Codes 6 and 7 are for pointers and for structs.
_BITS = (0, 1, 8, 16, 32, 64)
_OF_POINTERS = 6
_EMPTY_TEXT = (_LIST, 1 << 3 | 2)
# From the root, the first pointer of a Message is its Call, whose second is the Payload, whose first is this.
_PATH_TO_PARAMS = (0, 1, 0)


class _Object(NamedTuple):
    """What a pointer leads to."""

    kind: int
    # The upper half of the pointer: a struct's two sizes, or a list's kind and length.
    sizes: int
    segment: int
    word: int


class _Message:
    """Raises `LookupError` or `struct.error` at a bad pointer."""

    def __init__(self, frame: bytes) -> None:
        self._segments = segments(frame)

    def params(self) -> _Object:
        found = self.follow(0, 0)
        for index in _PATH_TO_PARAMS:
            found = self.follow(found.segment, self.parts(found)[0][1][index])
        return found

    def follow(self, segment: int, word: int) -> _Object:
        low, high = self.pointer(segment, word)
        if low & 3 == _FAR:
            is_double, segment, word = low & 4, high, low >> 3
            low, high = self.pointer(segment, word)
            if is_double:
                kind, sizes = self.pointer(segment, word + 1)
                return _Object(kind & 3, sizes, high, low >> 3)
        return _Object(low & 3, high, segment, word + 1 + (low >> 2))

    def pointer(self, segment: int, word: int) -> tuple[int, int]:
        if word < 0:
            raise IndexError(word)
        return _POINTER.unpack_from(self._segments[segment], word * WORD)

    def parts(self, found: _Object) -> list[tuple[bytes, range]]:
        """The data and the pointers' places: of a struct, a plain list, or each struct in a list."""
        code, length = found.sizes & 7, found.sizes >> 3
        if found.kind == _STRUCT:
            return [self._part(found.segment, found.word, found.sizes & 0xFFFF, found.sizes >> 16)]
        if code < _OF_POINTERS:
            return [self._part(found.segment, found.word, (length * _BITS[code] + 63) // 64, 0)]
        if code == _OF_POINTERS:
            return [self._part(found.segment, found.word, 0, length)]
        _, sizes = self.pointer(found.segment, found.word)
        data, pointers = sizes & 0xFFFF, sizes >> 16
        starts = range(found.word + 1, found.word + 1 + length, max(data + pointers, 1))
        tag = self._part(found.segment, found.word, 1, 0)
        return [tag, *(self._part(found.segment, start, data, pointers) for start in starts)]

    def _part(self, segment: int, word: int, data: int, pointers: int) -> tuple[bytes, range]:
        end = word + data
        return self._segments[segment][word * WORD : end * WORD], range(end, end + pointers)


def have_same_params(ours: bytes, theirs: bytes) -> bool:
    """Whether two calls agree in the size of every struct and list, and in every byte of data.

    The work is bounded by the size of `ours`, which must be a frame that we built.
    """
    one, other = _Message(ours), _Message(theirs)

    def agree(mine: _Object, yours: _Object) -> bool:
        if mine[:2] != yours[:2]:
            # A text that was never set is a null pointer.
            return mine[:2] == _EMPTY_TEXT and yours[:2] == (_STRUCT, 0)
        return all(
            my_data == your_data
            and all(
                agree(one.follow(mine.segment, my_word), other.follow(yours.segment, your_word))
                for my_word, your_word in zip(my_words, your_words, strict=True)
            )
            for (my_data, my_words), (your_data, your_words) in zip(
                one.parts(mine), other.parts(yours), strict=True
            )
        )

    try:
        return agree(one.params(), other.params())
    except (LookupError, struct.error):
        return False


def as_unimplemented(frame: bytes) -> bytes:
    """The message inside an `unimplemented` one. Only the root pointer is read, and nothing is moved."""
    first, *others = segments(frame)
    words = len(first) // WORD
    low, high = _POINTER.unpack_from(first)
    if low & 3 != _FAR:
        low -= (words + 1) << 2
    # A Message is one word of data, where 0 stands for `unimplemented`, and one pointer.
    root = _POINTER.pack((words - 1) << 2, 1 | 1 << 16)
    return joined([root + first[WORD:] + bytes(WORD) + _POINTER.pack(low, high), *others])
