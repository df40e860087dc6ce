"""The numbers that steer the engine, each with what it trades. Those of the search are in `regions/tuning.py`."""

# The plan is made for this target whatever the real one, so that a tighter target can go on from a stored run.
USUAL_CV = 0.05

# An estimate by importance sampling has at least this many samples, and a share GROWTH of the calls before it.
# Fewer would seldom meet what a surrogate has wrong.
LEAST_SAMPLES = 80

# A residual correction begins with this many calls, and goes on with no fewer than the second number.
FIRST_RESIDUALS, LEAST_RESIDUALS = 16, 8

# This share of those calls lies inside the predicted failure region, down to where it holds exp(DEEPEST_CHECK) of the
# probability. They show a region that ends again, as a band does. One that ends further in changes little.
INTERIOR_SHARE, DEEPEST_CHECK = 0.2, -4.5

# A coarse model may be exact at most points and far off at the rest, so its correction begins with this many calls.
FIRST_COARSE_RESIDUALS = 48

# The other calls lie where the surrogate's probability is within a factor exp(BAND) of that of failure. A wider band
# shows sooner that an error changes across the boundary, and adds that change to the scatter.
BAND = 0.35

# Training stops for a correction once a surrogate forecasts a relative variance of CORRECTABLE. Where training stops
# for other reasons, a correction is still tried under ROUGHLY_CORRECTABLE.
CORRECTABLE, ROUGHLY_CORRECTABLE = 0.2, 1.0

# A correction is refuted if one call's residual stands for a factor over exp(LARGEST_SHIFT). Its bias is taken to be
# BIAS times the variance of these logarithms, and it allows for one more call that is off by at least the share UNSEEN.
LARGEST_SHIFT, BIAS, UNSEEN = 1.5, 0.5, 0.25

# Its terms are taken to scatter by at least this many times the relative variance that a surrogate forecasts, since a
# few calls often miss the rare large ones.
FORECAST_SCATTER = 0.6

# It is also refuted if the model lacks over this share of the surrogate's slope across the boundary.
FLATTEST = 0.6

# A surrogate's own probability is taken to this share of the target, within so many numbers drawn, and so many kept.
PRECISION, MOST_WORK, MOST_NUMBERS = 0.25, 2**23, 2**21

# A coarse model is set aside if its margin has a rank correlation under LEAST_AGREEMENT with the fine one's, or if the
# points where it gives no number could hold over the share COARSE_GAPS of the probability.
LEAST_AGREEMENT, COARSE_GAPS = 0.5, 0.005

# An error bar rests on at least this many effective failures. The defensive mixture bounds the weights, so few will do.
LEAST_FAILURES = 8

# Where a surrogate alone did not do, the error allows for one more weight of this many times the largest. More buys
# coverage with calls.
UNMET = 2.5

# The first design has this many calls, and one more for each input, so that it shows a linear trend and its error.
FIRST_CALLS = 12

# Among more inputs than this, the first design takes differences instead, since a fit's time grows with its cube.
MOST_FITTED = 600

# A round of learning, or a pilot, adds this share of the calls so far. More saves rounds, and wastes calls.
GROWTH = 0.25

# If the estimate's cost falls with the square of the training calls, their sum is least when it is this share of them.
PAYBACK = 0.5

# One of the user's own runs counts as this share of a call of training. More makes the rounds of learning larger.
OWN_SHARE = 0.25

# So many of the user's own runs are made again, and all are set aside if one is off by this share of their spread.
# A smaller difference hardly blurs a surrogate.
REPEATS, MISMATCH = 4, 0.05

# Without a failure, learning gives up after this many rounds. Each looks further out than the last.
BLIND_ROUNDS = 8

# Unit Gaussians at the design points have a relative variance of about the reliability index. A surrogate that
# forecasts this many times more is dropped.
ROUGH = 2.5

# The importance density widens a surrogate's errors by this factor, since too narrow a density costs far more than too
# wide a one.
CAUTION = 1.25

# At least this share of the samples ignores the surrogate, or half as many once fresh calls have borne out a stored
# one. More bounds the weights better where it is wrong.
DEFENSIVE_SHARE = 0.1

# A pilot has at least this many samples. Fewer would often miss the large weights that it is there to find.
LEAST_PILOT = 256

# A missed region costs more than any variance, so a costly run spends this share of its calls on probes, up to this
# many times their usual number.
PROBE_SHARE, MOST_PROBES = 0.1, 3

# So many of a round's safe probes are followed, among those whose values contradict the surrogate. Each costs a call
# or three, and more would mostly follow the same cause again.
FOLLOWED_VALUES = 3

# Up to this many inputs, probes lie so densely that a surrogate learns a region from them sooner than a walk traces it.
DENSE_DIMENSIONS = 2

# Without a failure, a run ends after this many plain samples. They bound the probability by about 3e-4.
BLIND_SAMPLES = 10_000

# Where crashes count as failures, plain samples look for those that strike this share of all points. Their number
# follows as that of the probes does. Rarer scattered crashes can be missed.
CRASH_RATE = 0.01

# A surrogate's failures are stood for by this many weighted points. More steady its forecasts, and cost time.
POOL = 1500

# Samples are picked from at most this many candidates. More would lower the variance a little, and cost seconds.
CANDIDATES = 40_000

# A surrogate is searched with at most this many pairs of rare states on. Each thousand costs time in every round.
MOST_PAIRS = 6000

# A shared surrogate is judged and trained at so many of its settings in a round, with at least so many calls at each.
# More settings show sooner where it is poor, and each costs a prediction.
TRAINED_SETTINGS, CALLS_AT_A_SETTING = 6, 5

# Settings that share a surrogate have this many times the probes of a plain estimate between them, unless each needs
# more for a half-space of its own. More would find smaller regions that exist at a few settings only.
SHARED_PROBES = 2

# A few of them check the shared boundary far out, and the probes of the rest keep this many standard deviations from
# it. Nearer ones would often fail by its error alone, and each of those costs a walk.
CLEARANCE = 2.0

# Their corrections begin with this many calls between them, but with no fewer than the second number at each. With the
# user's word that the model is smooth, the first number is all.
SHARED_RESIDUALS, RESIDUALS_AT_A_SETTING = 112, 3

# A probability under this gets a surrogate of its own, since calls so far out would blur a shared one.
RAREST_SHARED = 1e-15

# An integral's target is tightened to no less than this share of the question's, since its cost grows as the square.
TIGHTEST = 0.2
