"""The main numbers that steer the engine, each with what it trades.

Lesser numbers that only one module uses are kept in that module, and those of the search for failure regions are in
`regions/tuning.py`. A "call" is one evaluation of the model, and a "cv" is a coefficient of variation. A "relative
variance" is that of one importance sample over the squared probability, so N samples give cv = sqrt(variance / N).
"""

# Rounds are planned for this target cv whatever the real one, so that a tighter target can go on from a stored run.
USUAL_CV = 0.05

# An integral's target is tightened to no less than this share of the question's, since its cost grows as the square.
TIGHTEST = 0.2

# --- Training a surrogate ---

# The first design has this many calls, and one more for each input, so that it shows a linear trend and its error.
FIRST_CALLS = 12

# No surrogate is fitted to fewer calls than this, since they could not show its error.
LEAST_FITTED_CALLS = FIRST_CALLS / 2

# Among more inputs than this, the first design takes differences instead, since a fit's time grows with its cube.
MOST_FITTED = 600

# A round of learning, or a pilot, adds this share of the calls so far. More saves rounds, and wastes calls.
GROWTH = 0.25

# If the estimate's cost falls with the square of the training calls, their sum is least when it is this share of them.
PAYBACK = 0.5

# One of the user's own runs counts as this share of a call of training. More makes the rounds of learning larger.
OWN_SHARE = 0.25

# A stored call counts as this share of a fresh one, since most lie off this run's boundary. More ends training sooner.
STORED_SHARE = 0.25

# So many of the user's own runs are made again, to see whether they are this model's. Each costs a call.
REPEATS = 4

# The user's own runs are all set aside if a repeat is off by this share of their spread. A smaller difference hardly
# blurs a surrogate.
MISMATCH = 0.05

# Without a failure, learning gives up after this many rounds. Each looks further out than the last.
BLIND_ROUNDS = 8

# Unit Gaussians at the design points have a relative variance of about the reliability index. A surrogate that
# forecasts this many times more is dropped.
ROUGH = 2.5

# A surrogate's failure region is represented by this many weighted points. More steady its forecasts, and cost time.
POOL = 1500

# A surrogate is searched with at most this many pairs of rare states on. Each thousand costs time in every round.
MOST_PAIRS = 6000

# --- The residual correction ---

# Training stops for a correction once a surrogate forecasts this relative variance. Less costs more training, and has
# fewer corrections refuted.
CORRECTABLE = 0.2

# Where training stops for other reasons, a correction is still tried under this relative variance. More would waste
# calls on corrections that are then refuted.
ROUGHLY_CORRECTABLE = 1.0

# A correction begins with this many calls. Fewer would often miss the large residuals.
FIRST_RESIDUALS = 16

# A further round of a correction has at least this many calls. Fewer would save calls, and cost rounds.
LEAST_RESIDUALS = 8

# A coarse model may be exact at most points and far off at the rest, so its correction begins with this many calls.
FIRST_COARSE_RESIDUALS = 48

# This share of a correction's calls lies inside the predicted failure region. They show a region that ends again, as a
# band does, but add nothing to the estimate.
INTERIOR_SHARE = 0.2

# The interior calls go down to where the region holds exp(DEEPEST_CHECK) of the probability. A region that ends further
# in changes little.
DEEPEST_CHECK = -4.5

# The other calls lie where the surrogate's probability is within a factor exp(BAND) of that of failure. A wider band
# shows sooner that an error changes across the boundary, and adds that change to the scatter.
BAND = 0.35

# A correction is refuted if one call's residual would change the probability by a factor over exp(LARGEST_SHIFT). More
# would keep corrections that are too biased.
LARGEST_SHIFT = 1.5

# A correction's bias is taken to be this many times the variance of its log factors. More buys coverage with calls.
BIAS = 0.5

# A correction's error allows for one more call that is off by at least this share. More buys coverage with calls.
UNSEEN = 0.25

# A correction's terms are taken to scatter by at least this many times the relative variance that the surrogate
# forecasts, since a few calls often miss the rare large ones.
FORECAST_SCATTER = 0.6

# A correction is refuted if the model lacks over this share of the surrogate's slope across the boundary, since the
# true boundary could then lie much further off.
FLATTEST = 0.6

# A surrogate's own probability is sampled to this share of the target cv. Less costs time, though no calls.
PRECISION = 0.25

# Sampling a surrogate's own probability usually ends after drawing this many numbers, which bounds its time.
MOST_WORK = 2**23

# About this many of those numbers are kept to choose calls from, which bounds their memory.
MOST_NUMBERS = 2**21

# --- Coarse models ---

# A coarse model is set aside if its margin has a lower rank correlation than this with the fine model's, since it would
# then save no calls.
LEAST_AGREEMENT = 0.5

# A coarse model is set aside if the points where it gives no number could hold over this share of the probability,
# since the estimate would leave them out.
COARSE_GAPS = 0.005

# --- Importance sampling ---

# An estimate by importance sampling has at least this many samples, and a share GROWTH of the calls before it.
# Fewer would seldom meet what a surrogate has wrong.
LEAST_SAMPLES = 80

# An error bar rests on at least this many effective failures. The defensive mixture bounds the weights, so few will do.
LEAST_FAILURES = 8

# Where a surrogate alone did not do, the error allows for one more weight of this many times the largest. More buys
# coverage with calls.
UNMET = 2.5

# The importance density widens a surrogate's errors by this factor, since too narrow a density costs far more than too
# wide a one.
CAUTION = 1.25

# At least this share of the samples ignores the surrogate, or half as many once fresh calls have borne out a stored
# one. More bounds the weights better where it is wrong.
DEFENSIVE_SHARE = 0.1

# A pilot has at least this many samples. Fewer would often miss the large weights that it is there to find.
LEAST_PILOT = 256

# Samples are picked from at most this many candidates. More would lower the variance a little, and cost seconds.
CANDIDATES = 40_000

# Without a failure, a run ends after this many plain samples. They bound the probability by about 3e-4.
BLIND_SAMPLES = 10_000

# An integral that gets an upper bound and no estimate has one of this many times the best guess. More is safer, and
# widens the intervals that rest on it.
BOUND_FACTOR = 4

# --- The search for failure regions ---

# A missed region costs more than any variance, so a costly run spends this share of its calls on probes.
PROBE_SHARE = 0.1

# A costly run makes at most this many times the usual number of probes. More would find smaller regions.
MOST_PROBES = 3

# So many of a round's safe probes are followed, among those whose values contradict the surrogate. Each costs a call
# or three, and more would mostly follow the same cause again.
FOLLOWED_VALUES = 3

# Up to this many inputs, probes lie so densely that a surrogate learns a region from them sooner than a walk traces it.
DENSE_DIMENSIONS = 2

# Where crashes count as failures, plain samples look for those that strike this share of all points. Their number
# follows as that of the probes does. Rarer scattered crashes can be missed.
CRASH_RATE = 0.01

# --- Settings that share a surrogate ---

# A shared surrogate is judged and trained at so many of its settings in a round. More settings show sooner where it is
# poor, and each costs a prediction.
TRAINED_SETTINGS = 6

# A round of shared training has at least this many calls for each of those settings. More saves rounds, and wastes
# calls.
CALLS_AT_A_SETTING = 5

# Settings that share a surrogate have this many times the probes of a plain estimate between them, unless each needs
# more for a half-space of its own. More would find smaller regions that exist at a few settings only.
SHARED_PROBES = 2

# A few settings check the shared boundary far out, and the probes of the rest keep this many standard deviations from
# it. Nearer ones would often fail by its error alone, and each of those costs a walk.
CLEARANCE = 2.0

# The corrections of a shared surrogate begin with this many calls between them. Fewer would make each setting pool its
# residuals with more distant ones.
SHARED_RESIDUALS = 112

# Each setting gets at least this many of those calls, unless the user has said that the model is smooth. Fewer would
# not show a setting that differs from its neighbours.
RESIDUALS_AT_A_SETTING = 3

# A probability under this gets a surrogate of its own, since calls so far out would blur a shared one.
RAREST_SHARED = 1e-15
