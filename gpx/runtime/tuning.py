"""Every tile and batch size, chosen by backend.

A CPU wants pieces that stay in cache. An accelerator wants few, large operations; its sizes here
are reasoned, not measured.
"""

from typing import NamedTuple

import jax


class Tuning(NamedTuple):
    leaf: int  # widest matrix given to the Cholesky and triangular-solve routines
    leaf_work: int  # most operations in one batched call of those routines
    lanes: int  # fewest small matrices that are faster swept side by side than by those routines
    tile: int  # preferred side of a tile in a large matrix
    strip: int  # least height of a strip in a triangular or symmetric product
    block_elements: int  # kernel entries to hold at once when streaming over rows
    batch_elements: int  # kernel entries to hold at once in a batch of small matrices
    members: int  # of the default, mapped in one program; on a CPU each core takes its own
    loops_are_cheap: bool  # whether a loop with a step for each row beats a sort


# OpenBLAS starts threads from 32 x 32 up. They then spin on the cores that XLA's products need.
# From 200,000 operations jaxlib blocks a pool thread on a batch, and two such calls can deadlock.
CPU = Tuning(
    leaf=24,
    leaf_work=199_999,
    lanes=64,
    tile=256,
    strip=128,
    block_elements=2**18,
    batch_elements=2**18,
    members=1,
    loops_are_cheap=True,
)
ACCELERATOR = Tuning(
    leaf=2**15,
    leaf_work=2**62,
    lanes=2**62,
    tile=2**15,
    strip=2048,
    block_elements=2**26,
    batch_elements=2**26,
    members=20,
    loops_are_cheap=False,
)


def current() -> Tuning:
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def even_split(n: int, most: int) -> tuple[int, int]:
    """The count and common size of the fewest pieces, none above `most`, that cover n."""
    count = max(1, ceil_div(n, most))
    return count, ceil_div(n, count)


def panel_layout(n: int) -> tuple[int, int]:
    """Panels along one side of a matrix that fits in cache, and their width."""
    count, width = even_split(n, current().leaf)
    # Panels of 16 fill whole vectors. That pays while it adds few panels and next to no padding.
    aligned = ceil_div(n, 16)
    if 1 < count <= aligned <= 8 and 16 * aligned <= count * width + 2:
        return aligned, 16
    return count, width


def tile_layout(n: int) -> tuple[int, int]:
    """Tiles along one side of an n x n matrix, and their width."""
    tile = current().tile
    if n <= tile:
        panels, width = panel_layout(n)
        return 1, panels * width
    # Few tiles waste work on the diagonal; small ones slow the products.
    count, width = even_split(
        n, tile // 2 if n <= 4 * tile else tile if n <= 12 * tile else 2 * tile
    )
    return count, 8 * ceil_div(width, 8)


def strip_edges(n: int) -> list[tuple[int, int]]:
    """Row ranges for a triangular product. They are unrolled, so their number is bounded."""
    count = min(max(n // current().strip, 1), 8)
    return [(n * i // count, n * (i + 1) // count) for i in range(count)]


def block_rows(width: int) -> int:
    """Rows to stream at once against `width` points."""
    return max(current().block_elements // max(width, 1), 512)


def block_queries(points: int) -> int:
    """Queries to compare at once with every one of `points`: at most a gigabyte of distances."""
    return max(min(16 * current().batch_elements, 2**27) // points, 1)


def batch_size(elements: int) -> int:
    """Small problems to vmap together when each holds `elements` numbers."""
    return max(current().batch_elements // max(elements, 1), 1)


def bucket(n: int) -> int:
    """The size that n rows are padded to, so that few shapes are ever compiled.

    Steps are 64 rows while compiling costs far more than the work, and at most an eighth after.
    """
    step = max((1 << (n - 1).bit_length()) // 16, 64)
    return step * ceil_div(n, step)


def coarse_bucket(n: int) -> int:
    """As `bucket`, for programs that run only a few times: two sizes to each doubling."""
    step = max((1 << (n - 1).bit_length()) // 4, 64)
    return step * ceil_div(n, step) if n <= 1024 else step // 2 * ceil_div(n, step // 2)
