"""The features of a fit, the few fits that cover every pair of them, and the refused pairs.

To add a feature, name it here and give it a meaning in `problems.py`. `test_pairs.py` then lists
the pairs that still need a place in a fit or in `REFUSED`.
"""

FEATURES = (
    "text",  # a column of levels, and one of booleans
    "gaps",  # in the inputs
    "dates",
    "y_std",
    "robust",
    "transform",
    "bernoulli",
    "poisson",  # with an exposure
    "censored",
    "bounds",
    "sample_weight",
    "split",
    "several",  # targets
    "missing",  # values among several targets
    "shared",
    "correlated",
    "float32",
)
NEED_SEVERAL = frozenset({"missing", "shared", "correlated"})


def case(names: str) -> frozenset[str]:
    """Returns the features that are named, with any that they imply."""
    features = frozenset(names.split())
    return features | {"several"} if features & NEED_SEVERAL else features


# Six features exclude each other, and each must meet `split`, which only the default takes. So
# six fits are the default's, and the others use "full". All have one table, to share programs.
_TABLE = "text gaps dates"
FITS = {
    "default-bernoulli": case(f"{_TABLE} split bernoulli sample_weight"),
    "default-poisson": case(f"{_TABLE} split poisson"),
    "default-robust": case(f"{_TABLE} split robust y_std"),
    "default-censored": case(f"{_TABLE} split censored transform"),
    "default-shared": case(f"{_TABLE} split shared bounds"),
    "default-correlated": case(f"{_TABLE} split correlated missing float32"),
    "full-bernoulli": case(f"{_TABLE} bernoulli missing bounds float32"),
    "full-poisson": case(f"{_TABLE} poisson missing bounds sample_weight float32"),
    "full-robust": case(f"{_TABLE} robust missing bounds transform float32"),
    "full-censored": case(f"{_TABLE} censored missing bounds y_std float32"),
    "full-weights": case(f"{_TABLE} sample_weight transform bounds float32"),
    "full-shared": case(f"{_TABLE} shared transform float32"),
    "full-correlated": case(f"{_TABLE} correlated missing y_std transform bounds"),
}
# The costliest checks are made on these fits alone, which between them still have every feature.
THOROUGH = ["default-robust", *(name for name in FITS if name.startswith("full"))]

_OF_GAUSSIAN_NOISE = ("y_std", "robust", "transform", "censored")
_ONE_GP_FOR_ALL = ("shared", "correlated")
_EXCLUDED = {
    "bernoulli": (*_OF_GAUSSIAN_NOISE, *_ONE_GP_FOR_ALL, "poisson"),
    "poisson": (*_OF_GAUSSIAN_NOISE, *_ONE_GP_FOR_ALL),
    "sample_weight": ("y_std", "robust", "censored", *_ONE_GP_FOR_ALL),
    "censored": ("robust", *_ONE_GP_FOR_ALL),
    "shared": ("y_std", "robust", "missing", "correlated"),
    "correlated": ("robust",),
}
REFUSED = [(first, second) for first, others in _EXCLUDED.items() for second in others]

# A refusal must name both features. These are the words that it may use, where they differ.
WORDS = {
    "bernoulli": "bernoulli|classes|exposure is for counts",
    "poisson": "poisson|likelihood|exposure",
    "censored": "censor",
    "missing": "gaps in y",
}
