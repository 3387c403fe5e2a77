"""The default: an average of a few Gaussian processes, weighed and calibrated on held-out rows.

1. Copies of a record are read once, and crowds of replicates are averaged (`repeats`).
2. A sixth of the rows, at most 1,000, are set aside for the printed scores. With fewer than 150
   rows, none are, and the model says so.
3. There are three kinds of member (`kinds`): smooth, rough and smooth together, and rough. Each
   also has a plane and an effect for each level. For a skewed target, the first two on logarithms
   replace the third. With a date, they gain a trend and the calendar's cycles, and one has none.
   From 20 to 128 rows there is also a very smooth kind, for exact simulators.
4. Each member takes steps of Adam on exact likelihoods of 240 rows, under a prior that shrinks
   columns toward each other (`priors`, `learner`, `lessons`). With few rows a kind has several
   members, each with its own draw from the prior and its own fold left out. That averages over
   hyperparameters.
5. Up to 2,048 rows a member is an exact GP. Beyond, it is a blend of exact GPs on overlapping
   neighbourhoods (`effort`).
6. Leave-one-out errors, and with a date also forecasts of the latest spells, set the weight of each
   kind (`validation`, `weighing`) and a factor on the variance that follows local noise
   (`error_bars`).
7. The result is the mixture of all members that have weight, given all the rows (`ensemble`).

A kernel or params from the user replace the kinds of step 3. `auto` is the same mechanism, with
its steps and the size of its neighbourhoods set by a clock.
"""
