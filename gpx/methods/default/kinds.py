"""The kinds of member that the default averages."""

from typing import NamedTuple

import numpy as np

from gpx.inference.rows import Rows
from gpx.kernels import augmented
from gpx.kernels.coregional import Coregional
from gpx.kernels.seasonal import Seasonal
from gpx.kernels.tabular import Tabular
from gpx.knobs import K
from gpx.methods.record import Settings
from gpx.transforms.steps import is_skewed
from gpx.types import Kernel


class Kind(NamedTuple):
    name: str
    is_rough: bool = False
    is_smooth: bool = False
    on_logs: bool = False
    has_cycles: bool = True  # if there is a date

    @property
    def is_only_smooth(self) -> bool:
        """Such a member also learns to mix its inputs, and starts from a screen of many scales."""
        return self.is_smooth and not self.is_rough

    def logged(self) -> "Kind":
        return self._replace(name=f"{self.name}, on logarithms", on_logs=True)


def table_of(kernel: Kernel) -> Tabular | None:
    """The default's own kernel, if that is what this is made from."""
    named = augmented.bare(kernel)
    named = named.base if isinstance(named, Coregional) else named
    return named if isinstance(named, Tabular) else None


def informative(rows: Rows) -> np.ndarray:
    """The targets whose known noise does not swamp them."""
    return rows.y[rows.known <= max(1, np.median(rows.known))].astype(float)


def kinds_for(settings: Settings, rows: Rows) -> list[Kind]:
    """The one that does best alone comes first."""
    if settings.start == "given":
        return [Kind("given values")]
    table, y = table_of(settings.kernel), informative(rows)
    may_log = settings.transform == "auto" and settings.trend == "constant" and np.ptp(y) > 0
    if table is None:
        given = Kind("given kernel")
        return [given, given.logged()] if may_log and is_skewed(y) else [given]
    smooth, rough = Kind("smooth", is_smooth=True), Kind("rough", is_rough=True)
    both = Kind("rough and smooth", True, True)
    if K("kinds", None):
        return [
            Kind(str(i), **k)
            for i, k in enumerate(K("kinds", None))
            if is_skewed(y) or not k.get("on_logs")
        ]
    if isinstance(table, Seasonal):  # a season often grows with the level, skewed or not
        plain = both._replace(name="rough and smooth, without cycles", has_cycles=False)
        return [smooth, both, plain, *[both.logged()] * bool(may_log)]
    return [smooth, both.logged() if may_log and is_skewed(y) else both, rough]
