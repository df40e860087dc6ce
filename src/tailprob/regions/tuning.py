"""The numbers that steer the search for regions. Distances are in standard deviations."""

import math

# The promise: a region that one probe hits with a chance of HIT_CHANCE is missed with a chance of at most MISS_CHANCE.
HIT_CHANCE, MISS_CHANCE = 0.035, 0.01
PROBES = math.ceil(math.log(MISS_CHANCE) / math.log1p(-HIT_CHANCE))

# One probe in five hits a half-space that matters. So many find one that exists at only one time or swept value.
HALF_SPACE_CHANCE = 0.2
HALF_SPACE_PROBES = math.ceil(math.log(MISS_CHANCE) / math.log1p(-HALF_SPACE_CHANCE))

# A region matters from this share of the probability, and the count of probes starts again when the regions found add
# up to the share NEWS. Both are logarithms. Smaller shares cost more probes, and more walks.
MATTERS, NEWS = math.log(2e-3), math.log(0.02)

# Two places this close count as one. A smaller distance places regions better, and takes longer walks.
CLOSE = 0.25

# A boundary that is only fitted may be off by this share of a point's distance, up to MOST_SLACK. More slack
# saves walks, and lets a region hide closer to a known one.
SLACK, MOST_SLACK = 0.15, 3.0

# A surrogate is sure of a point that lies this many of its own standard deviations from failure.
SURE = 4.0

# Where g jumps, failure may reach in front of a known boundary, in a layer too thin for the probes. So this many calls
# go just in front of each of the first few regions. More meet a layer that begins further to the side.
FRONT_PROBES, FRONTS = 14, 4

# Differences use this step. A longer one bears more noise, and a shorter one more curvature.
STEP = 0.02

# A gradient is taken within the span of earlier ones, unless this many random directions show that more than this
# share of its square lies outside. At an index of 6, that share doubles the variance of a unit Gaussian.
CHECKS, LEFT_OUT = 6, 0.02

# A walk tries this many points on a line. More place it better in one round, and cost as many calls.
LINE = 8

# After this many rounds without progress, a walk stops trusting slopes. A corner takes one round for each face.
STALLS = 3

# A cloud is pulled inwards so hard that this share of it fails. A lower share moves faster, and more noisily.
HIT_RATE = 0.3

# Where a model refuses most probes, or fails at nearly all, their spread shrinks to this share.
NARROWING = 0.8

# A probe that fails does not count, so many workers get this many times those that are due. Fewer often cost a round.
SPARE_PROBES = 1.1
