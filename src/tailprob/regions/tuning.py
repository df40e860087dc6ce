"""The numbers that steer the search for failure regions, where several of its files share them.

A probe is a distant point of standard normal space, and a walk follows a failing probe to the nearest point of its
region. Distances are in standard deviations.
"""

import math

# The search promises to find a region that one probe hits with this chance. A smaller chance takes more probes.
HIT_CHANCE = 0.035

# It misses such a region with at most this chance. A smaller chance takes more probes too.
MISS_CHANCE = 0.01

# So many safe probes in a row keep that promise.
PROBES = math.ceil(math.log(MISS_CHANCE) / math.log1p(-HIT_CHANCE))

# One probe in five hits a half-space that matters.
HALF_SPACE_CHANCE = 0.2

# So many probes find a half-space that exists at only one time or swept value.
HALF_SPACE_PROBES = math.ceil(math.log(MISS_CHANCE) / math.log1p(-HALF_SPACE_CHANCE))

# A region matters from this log share of the failure probability. A smaller share costs more walks.
LOG_LEAST_REGION_SHARE = math.log(2e-3)

# The count of safe probes starts again when the new regions add up to this log share. A smaller one costs more probes.
LOG_RESTART_SHARE = math.log(0.02)

# Two places this close count as one. A smaller distance places regions better, and takes longer walks.
CLOSE = 0.25

# A boundary that is only fitted may be off by this share of a point's distance from the origin. More slack saves walks,
# and lets a region hide closer to a known one.
SLACK = 0.15

# That slack is at most this distance, which also bounds the steps that are taken on the strength of one gradient.
MOST_SLACK = 3.0

# A surrogate is sure of a point that lies this many of its predictive standard deviations from failure.
SURE = 4.0

# Where the margin jumps, failure may reach in front of a known boundary, in a layer too thin for the probes. So this
# many calls go just in front of a region. More meet a layer that begins further to the side.
FRONT_PROBES = 14

# Only this many regions get such calls, the first ones, which bounds their cost.
FRONTS = 4

# Finite differences use this step. A longer one bears more noise, and a shorter one more curvature.
STEP = 0.02

# A gradient is taken within the span of earlier ones, and along this many random directions that check the span.
CHECKS = 6

# It is taken again along every axis if more than this share of its square lies outside the span. At a reliability index
# of 6, that share doubles the variance of a unit Gaussian's weights.
LEFT_OUT = 0.02

# A walk tries this many points on a line. More place it better in one round, and cost as many calls.
LINE = 8

# After this many rounds without progress, a walk stops trusting slopes. A corner takes one round for each face.
STALLS = 3

# A cloud of points is pulled inwards so hard that this share of it fails. A lower share moves faster, and more noisily.
HIT_RATE = 0.3

# Where a model refuses most probes, or fails at nearly all, their spread shrinks to this share.
NARROWING = 0.8

# A probe that fails does not count, so many workers get this many times those that are due. Fewer often cost a round.
SPARE_PROBES = 1.1
