"""The sizes that depend on the kind of hardware, and the rules for cutting and padding arrays.

A CPU wants pieces that stay in its cache. An accelerator wants few, large operations; its sizes
here are reasoned, not measured. They decide how work is divided, and not what is computed.

These are not all of gpx's sizes. One that belongs to a single algorithm, such as a minibatch, a
patch or a batch of neighbour searches, is defined beside that algorithm.

A large matrix is cut into square *tiles* (`linalg/tiles.py`). A tile is inverted in *panels* of a
few columns, and the diagonal block of a panel is a *leaf* (`linalg/small.py`). A triangular matrix
is multiplied in *strips* of rows (`linalg/products.py`).

The *serial* route works on one tile at a time, which stays in one core's cache. XLA shares out only
single operations among its threads, so the *parallel* route works on several tiles in each. The
sizes follow the device (`target.py`), and the user can override them (`routes.py`).
"""

import math
from typing import NamedTuple

import jax

from gpx.runtime import routes, target


class Tuning(NamedTuple):
    """The sizes for one kind of hardware.

    Attributes:
        leaf: The widest matrix that is given to the library's Cholesky and triangular solve.
        leaf_work: The most operations, counted as batch * n^3, in one call of those routines.
        min_vectorised_batch: From this many leaves up, it is faster to invert them side by side,
            one in each vector lane, than by those routines.
        tile: The side of the largest matrix that is kept as one tile.
        tile_growth: The side of a large n x n matrix's tiles, divided by sqrt(n).
        strip: The least height of a strip.
        block_elements: The kernel entries to hold at once when streaming over rows.
        batch_elements: The kernel entries to hold at once in a batch of small matrices.
        members: How many members of the default method's ensemble learn in one vmapped program.
            On a CPU each core takes a member of its own instead.
        loops_are_cheap: Whether a compiled loop with a step for each row beats a sort.
    """

    leaf: int
    leaf_work: int
    min_vectorised_batch: int
    tile: int
    tile_growth: float
    strip: int
    block_elements: int
    batch_elements: int
    members: int
    loops_are_cheap: bool


CPU = Tuning(
    # OpenBLAS starts threads from 32 x 32 up, which then spin on the cores that XLA needs.
    leaf=24,
    # From 200,000 operations jaxlib blocks a pool thread on a batch. Two such calls can deadlock.
    leaf_work=199_999,
    min_vectorised_batch=64,
    tile=256,
    tile_growth=3.2,
    strip=128,
    block_elements=2**18,  # These are 2 MB in float64.
    batch_elements=2**18,
    members=1,
    loops_are_cheap=True,
)
_UNLIMITED = 2**62
ACCELERATOR = Tuning(
    leaf=2**15,  # The vendor's routines get whole tiles.
    leaf_work=_UNLIMITED,
    min_vectorised_batch=_UNLIMITED,
    # Those routines take 3.3 n^3 operations to invert. A sweep of eight tiles a side takes 1.4 n^3.
    tile=2048,
    tile_growth=16,
    strip=2048,
    block_elements=2**26,  # These are 512 MB in float64.
    batch_elements=2**26,
    members=20,
    loops_are_cheap=False,
)

# Panels of this width fill whole vectors. That pays while they are few and add next to no padding.
_ALIGNED_PANEL = 16
_MAX_ALIGNED_PANELS = 8
_MAX_ALIGNMENT_PADDING = 2
_TILES_PER_EXTRA_TILE = 8  # A side may have one more tile for every so many, if that pads it less.
# The parallel route gives each core about this many entries of tiles at a time. With fewer, waking
# its thread would take much of the time.
_ELEMENTS_PER_CORE = 150_000
_MIN_PARALLEL_ROWS = 900  # A smaller matrix has too little work to share.
# JAX 0.10 leaves a batch of products of narrow tiles to one thread. JAX 0.12 shares it out.
_SHARES_NARROW_TILES = jax.__version_info__ >= (0, 12)
_TILE_MULTIPLE = 8  # A tile's rows are then whole vectors.
_MAX_STRIPS = 8  # Each strip is compiled separately.
_MIN_BLOCK_ROWS = 512  # Thinner blocks make for slow matrix products.
_BATCHES_OF_DISTANCES = 16  # The distances of a search may fill this many times `batch_elements`,
_MAX_DISTANCES = 2**27  # up to a gigabyte in float64.
_MIN_BUCKET_STEP = 64  # Computing on so few extra rows costs far less than compiling again.
_MAX_COARSEST_BUCKET = 1024  # Above this many rows, padding costs enough to want finer steps.


def current() -> Tuning:
    """Returns the sizes for the device that the program being traced will run on."""
    return CPU if target.is_cpu() else ACCELERATOR


def _route() -> routes.Route:
    """Returns the user's setting, which does not apply to programs that have a core each."""
    return routes.Route() if target.is_single_threaded() else routes.current()


def ceil_div(a: int, b: int) -> int:
    """Returns a / b, rounded up."""
    return -(-a // b)


def round_up(n: int, step: int) -> int:
    """Returns the least multiple of `step` that is at least n."""
    return step * ceil_div(n, step)


def even_split(n: int, max_size: int) -> tuple[int, int]:
    """Returns (count, size) for the fewest equal pieces, none above `max_size`, that cover n."""
    count = max(1, ceil_div(n, max_size))
    return count, ceil_div(n, count)


def panel_layout(n: int) -> tuple[int, int]:
    """Returns (count, width) of the panels that cover an n x n matrix which fits in cache."""
    count, width = even_split(n, current().leaf)
    aligned_count = ceil_div(n, _ALIGNED_PANEL)
    extra_padding = aligned_count * _ALIGNED_PANEL - count * width
    are_few = 1 < count <= aligned_count <= _MAX_ALIGNED_PANELS
    if are_few and extra_padding <= _MAX_ALIGNMENT_PADDING:
        return aligned_count, _ALIGNED_PANEL
    return count, width


def tile_layout(n: int) -> tuple[int, int]:
    """Returns (count, width) of the tiles that cover one side of an n x n matrix.

    Beyond the n^3 operations that an inverse needs, a sweep in tiles of width b spends 3 n^2 b on
    the diagonal tiles and the panels. It also passes over the matrix n / b times. The sum of those
    two costs is least where b is proportional to sqrt(n).
    """
    chosen = _route().tile
    if chosen is not None:
        return _tiles_of(n, ceil_div(n, chosen))
    tile = current().tile
    if n <= tile:
        return _tiles_of(n, count=1)
    width = max(tile // 2, math.ceil(current().tile_growth * math.sqrt(n)))
    if _is_parallel(n) and not _SHARES_NARROW_TILES:
        fewest = ceil_div(n, max(width, tile))
        most = fewest + 1
    else:
        fewest = ceil_div(n, width)
        most = fewest + fewest // _TILES_PER_EXTRA_TILE
    layouts = [_tiles_of(n, count) for count in range(fewest, most + 1)]
    return min(layouts, key=math.prod)  # the least padded


def _tiles_of(n: int, count: int) -> tuple[int, int]:
    """Returns (count, width) for the narrowest tiles of which so many cover n rows."""
    if count <= 1:
        panels, panel_width = panel_layout(n)
        return 1, panels * panel_width
    return count, round_up(ceil_div(n, count), _TILE_MULTIPLE)


def _is_parallel(n: int) -> bool:
    """Returns whether an n x n matrix takes the parallel route. One tile fills an accelerator."""
    name = _route().name
    if name == "auto":
        return target.is_cpu() and target.cores() > 1 and n >= _MIN_PARALLEL_ROWS
    return name == "parallel"


def tiles_at_once(count: int, width: int) -> int:
    """Returns how many tiles to work on together, in a matrix of `count` tiles a side.

    It divides the number of stored tiles, so that every step of a loop over them is full.
    """
    if count == 1 or not _is_parallel(count * width):
        return 1
    elements = _ELEMENTS_PER_CORE * target.cores() if target.is_cpu() else current().batch_elements
    wanted = elements / width**2
    stored = count * (count + 1) // 2
    divisors = [size for size in range(2, stored + 1) if stored % size == 0]
    return min(divisors, key=lambda size: abs(math.log(size / wanted)))


def strip_edges(n: int) -> list[tuple[int, int]]:
    """Returns the (start, stop) rows of each strip of an n x n triangular matrix."""
    count = min(max(n // current().strip, 1), _MAX_STRIPS)
    return [(n * i // count, n * (i + 1) // count) for i in range(count)]


def block_rows(width: int) -> int:
    """Returns how many rows to stream at once through a kernel matrix with `width` columns."""
    return max(current().block_elements // max(width, 1), _MIN_BLOCK_ROWS)


def block_queries(points: int) -> int:
    """Returns how many queries to compare at once with every one of `points` points."""
    distances = min(_BATCHES_OF_DISTANCES * current().batch_elements, _MAX_DISTANCES)
    return max(distances // points, 1)


def batch_size(elements: int) -> int:
    """Returns how many small problems to vmap together, if each holds `elements` numbers."""
    return max(current().batch_elements // max(elements, 1), 1)


def bucket(n: int) -> int:
    """Returns the size to pad n rows to, so that data of similar sizes share compiled programs.

    There are eight sizes to each doubling, at least 64 rows apart. So the padding is less than 64
    rows, or less than an eighth of n.
    """
    return round_up(n, _bucket_step(n, sizes_per_doubling=8))


def coarse_bucket(n: int) -> int:
    """As `bucket`, for programs that run so few times that compiling matters more than padding.

    There are two sizes to each doubling up to 1,024 rows, and four beyond.
    """
    sizes_per_doubling = 2 if n <= _MAX_COARSEST_BUCKET else 4
    return round_up(n, _bucket_step(n, sizes_per_doubling))


def _bucket_step(n: int, sizes_per_doubling: int) -> int:
    """Returns the spacing of the sizes between the two powers of two that enclose n."""
    power_below = 2 ** (n - 1).bit_length() // 2
    return max(power_below // sizes_per_doubling, _MIN_BUCKET_STEP)
