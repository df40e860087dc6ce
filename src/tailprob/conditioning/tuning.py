"""The numbers that steer an estimate with evidence or over time, each with what it trades."""

import math

# A time whose probability is under RAREST, and also under this share of the largest, gets a bound only. Following
# rarer failures would blur the stand-in at the times that matter.
RAREST, LEAST_SHARE = 1e-12, 1e-4

# Evidence is named as unlikely under this chance. A larger one would also name evidence that is merely surprising.
UNLIKELY = 1e-3

# Particles give up under this log probability, and past so many standard deviations, where quantiles overflow.
DEEPEST, FARTHEST = math.log(1e-130), 36.0

# The model is called at one point for up to so many times, to learn where it changes abruptly. More would make
# fine steps dear; fewer would leave more times at which it was never called.
TIMES_CALLED = 256

# The search is shared among so many times, with this multiple of one run's probes in all.
SEARCHED_TIMES, SEARCH_FACTOR = 6, 1.5

# Of the target: the most that the stand-in's error may take, and what its own sampling aims for. They add in squares.
STAND_IN_SHARE, SAMPLING_SHARE = 0.85, 0.45

# The stand-in's error at a time is read from the calls at the nearest times: this share of a round, and this many at
# least. A wider window needs fewer calls, and hides more of an error that is local in time.
WINDOW, LEAST_IN_WINDOW = 0.3, 16

# Learning ends after so many rounds, or after so many in a row that have not helped.
MOST_ROUNDS, PATIENCE = 14, 3

# This share of the true samples ignores the stand-in. More costs calls, and guards better against its mistakes.
DEFENCE = 0.15

# The stand-in's own sampling stops at so many predictions, which is about a minute's work.
MOST_PREDICTIONS = 12_000_000
