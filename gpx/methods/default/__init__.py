"""The default method: a mixture of a few Gaussian processes, calibrated on held-out rows.

Each GP of the mixture is a *member*. A *kind* of member is a choice of which terms of one kernel
(`gpx.kernels.tabular`) are switched on, of what it models, and of how it learns. A *split* says
what will be new in the rows to predict: later times, groups or places (`gpx.learning.splits`). A
table with a date is split in time unless the user says otherwise.

`fitting.fit` runs these steps. Their tuned numbers are in `constants`, or for Adam in
`gpx.learning`.

1. Thin the replicates (`replicates`). A table that was entered twice is read once. Where very many
   rows have equal inputs, most of them are averaged.
2. Hold out rows (`holdout`). A sixth, at most 1,000, are *audit* rows. They are predicted in
   step 7 without having influenced any choice, and so give honest scores to print. With fewer than
   150 rows, or a declared split, there are none. Up to 3,000 of the others are *validation* rows.
   Up to 1,200 rows those are divided into 3 or 4 folds, and beyond they are one fold. A split has
   folds of its own: the latest windows of time, or sets of groups or of blocks of nearby places.
3. Choose the kinds (`kinds`): smooth, rough and smooth together, and rough. The smooth term is a
   learned blend of Matérn and squared exponential kernels, and the rough one is exponential in the
   Manhattan distance. All kinds have a linear term and a random effect for each level of a
   categorical column. For a skewed target, some model its logarithm (`link`). In a *panel*, a table
   of many series over the same times, some model each series on its own scale (`series`). With a
   date, they gain a trend and the calendar's cycles. With a split, some learn across it. Without
   one, from 20 to 128 rows there is also a very smooth kind, for noiseless simulators. Correlated
   targets on fewer rows get only the two smooth kinds.
4. Make a *candidate* member for each kind and fold (`candidates`), with a prior that shrinks the
   columns' lengthscales toward each other (`priors`). If there are several folds, each candidate's
   prior is shifted at random, so that the mixture averages over plausible hyperparameters.
5. Learn each candidate's hyperparameters by Adam on batches of 240 rows (`gpx.learning.adam`),
   without the audit rows or, if there are several, its own fold. It maximises a batch's exact
   likelihood, or its predictions across the split (`gpx.learning.across_split`). Then switch off
   any cycle that adds too little to the likelihood (`cycles`).
6. Condition each candidate on all the rows, which makes it a member (`member`). Up to 2,048 rows
   it is an exact GP. Beyond, it blends exact GPs on *patches*, which are overlapping sets of nearby
   rows (`gpx.inference.patchwork`). `effort` sets their size.
7. Predict held-out rows: each validation row without that row (`validation`), or each fold of the
   split from its other side (`split_validation`). Those errors set the weight of each kind
   (`stacking`) and a factor on the variance that follows the local noise (`error_bars`). A split in
   time has both sets: one serves among the training times, and one beyond them (`forecasting`).
8. Drop the members that have no weight. Those that learned without a fold go on briefly with every
   row. The result is their mixture (`ensemble`), predicted as a Gaussian with its mean and
   variance.

With a likelihood or censoring, the targets here are pseudo-observations, which `pilot` has settled
beforehand. With sample weights, each row has its own share of the noise, and the held-out rows are
resampled by weight.

A kernel or params from the user replace the kinds of step 3. The method `auto` is the same
algorithm, with its kinds, its steps and the size of its patches set by a clock. `phases` presents
both as `Method` records.
"""
