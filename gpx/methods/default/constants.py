"""Every number that the default method was tuned with, in one frozen record: `CONSTANTS`.

The groups follow the steps in the package's docstring. Targets and numeric inputs are standardised
before the default sees them, so the values hold for data in any units.

Adam's own constants, such as its batch size and learning rates, are shared with other methods and
are in `gpx.learning`. Terms that only guard against dividing by zero stay beside their formulas.
"""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

from gpx.kernels.expression import OFF
from gpx.kernels.seasonal import CYCLES


class Belief(NamedTuple):
    """The Gaussian prior on one named hyperparameter, or on its logarithm if it is stored so.

    Attributes:
      centre: the mean, for a table of one column.
      own_std: as in `gpx.learning.prior.Prior`. Zero holds the value fixed.
      level_std: the std of the level that all hyperparameters of this name share.
      growth: what the mean gains for each unit of log(columns). Lengthscales must grow with the
        number of columns, and each column's effect must shrink, for rows to stay as correlated.
    """

    centre: float
    own_std: float
    level_std: float = 0.0
    growth: float = 0.0


CYCLE_STDS = tuple(f"{cycle}_std" for cycle in CYCLES)  # the names of the cycles' hyperparameters
SWITCHED_OFF = Belief(OFF, 0.0)
_HELD = Belief(0.0, 0.0)  # not learned, though `priors` may set it from the data


class ReplicateConstants(NamedTuple):
    """How many rows with equal inputs are kept as they are, and how far they are trusted."""

    kept_in_all: int = 2048  # shared equally between the distinct inputs
    fewest_kept_each: int = 4  # enough to show the noise at that input
    # The floor under the noise, as a share of the mean variance, if every row repeats an input.
    highest_floor: float = 0.25
    floors_tried: int = 32


class SplitConstants(NamedTuple):
    """How rows are held out."""

    audit_one_in: int = 6
    fewest_audited: int = 25  # fewer would give scores too noisy to print
    most_audited: int = 1000
    fewest_validated: int = 4
    fewest_learning_rows: int = 2
    most_validated: int = 3000  # each costs a leave-one-out prediction from every member

    # Across a split, each fold costs a new factorisation of every kind of member.
    folds: int = 4
    folds_on_many_rows: int = 2
    label_folds: int = 4  # the groups or blocks are dealt into this many, of which some are used
    overlap_share: float = 0.5  # of the usual overlap of patches, which halves that cost
    window_share: float = 0.12  # of the rows, in each held-out window of time
    spans_of_time: int = 12  # into which the windows are cut, and taken to err independently
    transition_share: float = 0.005  # of the training times, over which forecasting takes over


class PanelConstants(NamedTuple):
    """When a table is taken for a panel whose series each need their own scale."""

    unique_share: float = 0.9  # of the rows that the time and the series must tell apart
    fewest_rows_a_series: int = 8  # on average, for their spreads to mean anything
    least_spread_ratio: float = 10.0  # of the largest to the smallest; less, one GP can serve
    # Bounds on the cost of the search, and on the table of scales.
    sample_rows: int = 20_000
    most_keys_tried: int = 12
    most_cells: int = 2**20


class KindConstants(NamedTuple):
    """When each kind of member is used."""

    fewest_rows_for_logs: int = 20  # fewer often look skewed by chance
    # Fewer rows cannot show that a function is very smooth, and more can overrule the usual prior.
    simulator_rows: range = range(20, 129)
    swamping_variance: float = 1.0  # known noise above this exceeds the targets' own variance

    # A series calls for logarithms if its spread follows its level across windows of time.
    rows_a_window: int = 12  # a year of monthly data
    fewest_windows: int = 3
    most_windows: int = 8
    least_correlation: float = 0.7  # between the windows' means and stds
    least_shifted_target: float = 0.25  # in stds, so that no logarithm is extreme


class EffortConstants(NamedTuple):
    """How much work is done, by the size of the table."""

    # Hyperparameters overfit the rows that they were learned on, unless those are many. So small
    # tables have several folds, and each fold has its own members.
    few_rows: int = 1200
    folds_on_few_rows: int = 3
    very_few_rows: int = 64
    folds_on_very_few_rows: int = 4

    steps: int = 120  # of Adam, for each member
    steps_with_folds: int = 80  # fewer, since those members are refined afterwards
    steps_for_several_targets: int = 240  # more, since they start with nothing shared
    refining_share: float = 0.25  # of the steps, taken again with every row
    refining_skips: float = 0.6  # of the learning rate's fall
    pilot_passes: int = 4  # of expectation propagation, each after one round of Adam

    most_exact_rows: int = 2048  # for a member to be one exact GP
    most_exact_after_update: int = 4096  # so that a few new rows do not change the kind of model
    patch_size: int = 768
    overlap: int = 2  # the mean number of patches that a row lies in
    # In few dimensions, near rows screen off far ones, so small patches lose nothing.
    few_dimensions: int = 3
    patch_size_in_few_dimensions: int = 256
    overlap_in_few_dimensions: int = 4
    # Large patches cost too much on very many rows, and sooner with more kinds than usual.
    many_rows: int = 12_000
    very_many_rows: int = 40_000
    usual_kinds: int = 3
    patch_size_on_many_rows: int = 512

    sample_rows: int = 4096  # enough to judge a column by


class ClockConstants(NamedTuple):
    """How `auto` spends a budget of time."""

    default_budget_s: float = 10.0
    learning_share: float = 0.5  # of the budget
    seconds_a_member: float = 0.7  # of the budget, for each member that is tried
    ample_kinds: int = 12  # a budget that could pay for more doubles the steps and the patches
    patch_sizes: tuple[int, ...] = (1536, 1024, 768, 512, 384, 256, 128, 64)
    # A patch of m rows costs (m / patch_like_a_round)^cost_power + patch_overhead rounds of Adam.
    patch_like_a_round: int = 900
    cost_power: float = 2.5  # between the kernel matrix's 2 and the factorisation's 3
    patch_overhead: float = 0.01
    timed_points: int = 1024  # that are predicted to check `max_test_s_per_point`


class MemoryConstants(NamedTuple):
    """The floats in an estimate of a fit's peak memory."""

    assumed_columns: int = 16  # for a kernel that does not say how many it has
    copies_of_inputs: float = 8.0
    bookkeeping_a_row: int = 150
    members: int = 4
    exact_matrices: float = 12.0


class PriorConstants(NamedTuple):
    """The priors on hyperparameters, by their names in `gpx.kernels.tabular` and its relatives."""

    beliefs: Mapping[str, Belief] = MappingProxyType(
        {
            "noise_std": Belief(-1.5, 2.5),
            # The plane, and effects of levels, of repeated values and of whole repeated inputs.
            "std": Belief(-0.5, 1.0),
            "effect_std": Belief(-1.15, 1.0, 2.0, growth=-0.5),
            "effect_std of codes": Belief(-2.3, 1.5, 1.0),
            "value_std": Belief(-2.5, 1.5),
            "value_column": _HELD,
            "duplicate_std": Belief(-2.0, 2.0),
            # The rough term. Manhattan distance grows in proportion to the columns.
            "rough_std": Belief(-0.35, 1.5),
            "rough_scale": Belief(0.9, 1.4, 2.0, growth=1.0),
            "rough_scale of codes": Belief(1.6, 2.0, 1.0, growth=1.0),
            "warp": Belief(0.0, 1.0),
            "knot": _HELD,
            # The smooth term. Euclidean distance grows as the square root of the columns.
            "smooth_std": Belief(0.0, 1.5),
            "smooth_scale": Belief(0.7, 1.4, 1.2, growth=0.5),
            "smooth_scale of codes": Belief(1.6, 2.0, 1.0, growth=0.5),
            "matern32_weight": Belief(-1.0, 5.0),
            "matern12_weight": Belief(-4.0, 6.0),
            "mixing": Belief(0.0, 0.2),
            # The term in a place alone, which starts as short-range detail.
            "place_std": Belief(-1.5, 1.5),
            "place_scale": Belief(-1.5, 1.5),
            # The terms in a date.
            "trend_std": Belief(-0.5, 1.5),
            "trend_scale": Belief(1.5, 0.7),
            **dict.fromkeys(CYCLE_STDS, Belief(-1.0, 2.0)),
            "cycle_width": Belief(0.0, 1.0),
            "cycle_life": Belief(2.0, 1.5),
            "cycle_scale": _HELD,
            "cycle_scale of codes": Belief(1.5, 2.0),
            "period": _HELD,
        }
    )
    # The very smooth kind expects almost no noise, and may ignore columns altogether.
    simulator_beliefs: Mapping[str, Belief] = MappingProxyType(
        {
            "noise_std": Belief(-7.0, 4.0),
            "effect_std": SWITCHED_OFF,
            "place_std": SWITCHED_OFF,
            "smooth_std": Belief(1.5, 3.0),
            "smooth_scale": Belief(2.5, 4.0, 2.0),
            "matern32_weight": SWITCHED_OFF,
            "matern12_weight": SWITCHED_OFF,
            "mixing": Belief(0.0, 0.3),
        }
    )
    # One of several correlated targets may have too few rows to settle such broad beliefs.
    scarce_simulator_beliefs: Mapping[str, Belief] = MappingProxyType(
        {
            "effect_std": beliefs["effect_std"],
            "smooth_std": Belief(0.0, 3.0),
            "smooth_scale": beliefs["smooth_scale"],
        }
    )
    # What `gpx.kernels.coregional` adds for several correlated targets.
    coregional_beliefs: Mapping[str, Belief] = MappingProxyType(
        {
            "sharing": Belief(0.0, 0.5),
            "record_std": Belief(-1.5, 2.0),
            "noise_sharing": Belief(0.0, 1.0),
            "noise_std": Belief(-3.5, 1.0),
        }
    )

    # Correlated targets on few rows.
    noiseless_log_std: float = -6.0  # the centre for a noise that may be absent
    scarce_share: float = 2 / 3  # of the best measured target's rows; with no more, one is scarce
    least_log_remainder: float = -2.0  # so few rows may lie near a plane by chance

    # EP is slow to enlarge the log odds, but quick to hand a part of them to the noise. So for two
    # classes they start wide enough for classes that hardly overlap.
    log_odds_std: float = 10.0

    column_of_codes: float = 0.5  # what it counts for, in the number of columns
    # A column's values can have effects of their own if there are enough, and they repeat enough.
    fewest_values: int = 4
    fewest_rows_a_value: int = 2  # on average
    # With no more distinct inputs, what equal ones share cannot be told from the function.
    too_few_inputs_for_duplicates: int = 20

    # With several folds, a candidate's prior is shifted by a share of a draw from it.
    rows_for_whole_shift: int = 30  # beyond, the share falls as 1 / sqrt(rows)
    simulator_shift: float = 0.3  # its prior is so broad that a whole draw would be no simulator
    correlated_shift: float = 0.3  # on few rows, a whole draw would undo the guess at sharing
    start_shift: float = 0.3  # of that shift, by which the start moves too


class CycleConstants(NamedTuple):
    """When a cycle of the calendar is tried, and when it is kept."""

    fewest_periods: float = 1.9  # that the dates span; two years of months span 23 / 12
    phase_bins: int = 12
    fewest_phases: int = 3  # of those bins that have a date
    gap_quantile: float = 0.25  # of the gaps between dates, which must be under half a period
    least_gain: float = 3.0  # in the log likelihood of a batch


class LinkConstants(NamedTuple):
    """Safeguards for members on logarithms, whose predictions pass through an exponential."""

    clip_reach: float = 0.25  # of the soft clip on inputs, in widths of a column's bulk
    short_tail_reach: float = 10.0  # along a short tail, growth may well go on
    # A tail's length runs from the median to the end of the bulk, in interquartile ranges. It is
    # 1.5 for a normal column, and 2.9 for an exponential one.
    tail_share: float = 0.02  # of the rows, beyond each end of the bulk
    short_and_long_tail: tuple[float, float] = (1.5, 2.9)
    most_log_variance: float = 1.5  # and also as a multiple of the training logarithms' variance
    deepest_log: float = 5  # in stds below the mean logarithm, for a target that comes later
    least_shifted_target: float = 1e-4
    highest_log: float = 10  # in stds, when a prediction is divided between the kernel's terms


class StackingConstants(NamedTuple):
    """How held-out errors become the weights of the kinds."""

    cap_quantile: float = 0.98  # the few largest errors would otherwise set the weights alone
    resamples: int = 64
    ridge_rows: float = 1.0  # rows' worth of belief that the kinds' errors are unrelated
    # The weights are shrunk toward ones in proportion to (mean squared error)^-power.
    shrinkage_rows: int = 100  # with this many rows, half-way
    power: int = 4
    shrinkage_across_split: float = 0.5  # a few times or groups say little, whatever their rows
    gain_std: float = 0.1  # of the prior on the factor by which predictions across a split stretch
    gain_doubt: float = 0.1  # added to its estimate's variance, over (clusters - 1)^2
    most_gain_change: float = 0.3
    least_weight: float = 0.05  # a kind with less is not worth its time


class ErrorBarConstants(NamedTuple):
    """The regression of the log variance on held-out errors."""

    # Features.
    residual_floor: float = 0.02  # nearby residuals are zero among copies and on plateaus
    knots: int = 9  # quantiles of the predicted mean, between which its rank is interpolated
    feature_quantiles: tuple[float, float] = (0.005, 0.995)  # that features are clipped to
    least_feature_std: float = 1e-6  # below which a feature counts as constant

    # Squared errors are at least this share of their mean, itself taken with a cap on each.
    error_floor: float = 1e-4
    error_cap_quantile: float = 0.95

    # Fitting.
    iterations: int = 30
    degrees_of_freedom: int = 12  # of Student's t for the slopes, so that few errors cannot rule
    slope_std: float = 0.06  # toward which each group's prior std is drawn
    slope_damping: float = 0.7
    most_log_factor: float = 30  # against overflow
    worst_error: float = 6  # in stds, for the offset
    offset_std: float = 0.7
    offset_damping: float = 0.5
    caution: float = 3.0  # times the offset's posterior variance, which is added to it
    most_caution: float = 0.5
    short_series_caution: float = 0.7  # the most that is added to a forecast's log variance
    short_series: int = 50  # times, with which half of that is added
    rows_like_a_time: int = 30  # a wide panel says more than its few times suggest

    # A learned kernel is too sure beyond its data. With few rows, the members disagree enough.
    far_factor: float = 3.0
    far_rows: int = 60  # with this many, the factor is its square root

    # The floor on the noise variance.
    roundings: int = 6  # in a prediction, for each one in the kernel matrix
    duplicate_floor: float = 0.01  # of the typical variance: equal inputs may yet disagree


class Constants(NamedTuple):
    """The default's constants, by the step that uses them."""

    replicates: ReplicateConstants = ReplicateConstants()
    split: SplitConstants = SplitConstants()
    kinds: KindConstants = KindConstants()
    effort: EffortConstants = EffortConstants()
    clock: ClockConstants = ClockConstants()
    memory: MemoryConstants = MemoryConstants()
    priors: PriorConstants = PriorConstants()
    cycles: CycleConstants = CycleConstants()
    link: LinkConstants = LinkConstants()
    panel: PanelConstants = PanelConstants()
    stacking: StackingConstants = StackingConstants()
    error_bars: ErrorBarConstants = ErrorBarConstants()


CONSTANTS = Constants()
