"""The hybrid Tausworthe generator, which seeds each particle's MINSTD stream in classic PSFIT.

Howes and Thomas, GPU Gems 3, chapter 37: three Tausworthe steps and one linear congruential step,
joined by XOR. As in the paper, the Tausworthe states start from fixed values and the congruential
state is the seed. So the n-th output is ``T[n] ^ (A[n] * seed + C[n])`` with tables that hold for
every seed, and a card's threads need not wait for one another's turn at the generator.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

_WORD = 2**32 - 1
_STARTS = (0xFF32422, 0xEE03202, 0xCC23423)
_STEPS = ((13, 19, 12, _WORD - 1), (2, 25, 4, _WORD - 7), (3, 11, 17, _WORD - 15))
_MULTIPLIER, _INCREMENT = 1664525, 1013904223


@lru_cache(maxsize=8)
def seed_table(count: int) -> NDArray[np.uint32]:
    """T, A and C for the generator's first `count` outputs: (count, 3)."""
    states, a, c, rows = _STARTS, 1, 0, []
    for _ in range(count):
        z1, z2, z3 = (_tausworthe(z, *step) for z, step in zip(states, _STEPS, strict=True))
        states, a, c = (z1, z2, z3), a * _MULTIPLIER & _WORD, (c * _MULTIPLIER + _INCREMENT) & _WORD
        rows.append((z1 ^ z2 ^ z3, a, c))
    return np.array(rows, np.uint32)


def _tausworthe(z: int, s1: int, s2: int, s3: int, mask: int) -> int:
    # The paper's listing shifts left by s2, which is a misprint.
    return ((z & mask) << s3 & _WORD) ^ ((z << s1 & _WORD) ^ z) >> s2
