"""Every tuning constant of the method, with its unit and reason. One set serves all plants.

"Deviations" are a tag's standard deviations in training. A "ratio" is a test over its limit, so above 1 is abnormal.
"""

# Regimes
REGIME_COUNTS = (1, 2, 4, 8, 12)  # tried in turn
REGIME_SAMPLES = 250  # fewer cannot support a regression and a covariance
REGIME_GAIN = 0.15, 0.03  # nats per output and sample that several regimes must gain over one, and more over several
REGIME_RESIDUALS = 120  # regimes times outputs, at most: bounds the size of a model and the cost of a cycle
REGIME_BLUR = 0.03  # of a feature's variance, added in each regime, so that an input at rest has some spread
REGIME_TAIL = 0.005  # of a regime's samples at each end of its range: strays, which its model does not fit
RESTING = 0.1  # deviations: an input with a narrower range in a regime gets no slope there
REGIME_TERMS = 20  # per regression, where there are several regimes; more predicted no better
WRONG_INPUT_COST = 6.0  # squared deviations, beyond which the farthest input has little more say in the regime
STILL = 1e-3  # squared deviations: inputs that move less are equally still
FEW_VALUES = 20  # independent values in a record: an input with fewer is slow, and with half as many chooses no regime
FAINT = 0.002  # of an input's mean: a slope that is fitted to a slow input with a smaller deviation is chance

# The weight of a sample
INPUT_SMOOTHING = 1 / 4  # per sample: an input moves when it leaves its own recent average
MOVEMENT_DECAY = 0.85  # per sample: model error outlasts the move that caused it
MOVEMENT_CAUTION = 2.0  # times the measured effect: a record holds few large moves, and seldom the worst
ROUGHNESS_WEIGHT = 2.0  # a residual as rough as is usual counts 1 / (1 + this) of a smooth one
ROUGHNESS_CAP = 30.0  # times the usual, so that a step discounts only a few samples
CUT_OFF = 0.03  # deviations: an output whose least reading in training was this near zero cannot read less
LONG_ABSENCE = 12  # samples without an input, after which its return starts the filters afresh
WARM_UP = 5, 30  # samples, least and most

# Covariances and limits
FAST_SCALES = 1, 4, 16  # samples, for both filters
SLOW_SCALE = 64  # samples: the first of the low-gain filter's three slow views
SLOWEST_SHARE = 1 / 16  # of the record: a slower view would have too few independent values behind it
LASTING_ERROR = 0.4  # of a low-gain residual's scatter: model error that no averaging removes
LASTING_FROM = 256  # samples: where one regime is enough, that error is this slow
TOLERANCE = 0.01  # deviations: no instrument is held to be better than this
UNSEEN_DRIFT = 30.0  # times the wander in a record: the most that one too short is taken to have hidden
MISFIT_FREEDOM = 3.0  # degrees of freedom per output, with which what a suspect leaves unexplained counts as noise
SAFETY = 3.0  # aiming at the promised rate itself would break the promise in one interval of four
BEYOND_PEAK = 2.0  # times a record's peak: the farthest that a heavy tail is followed
# On the Gaussian limits of the slow views, at SLOW_SCALE and beyond: model error is worst in unseen seasons.
SLOW_MARGINS_ONE, SLOW_MARGINS_SEVERAL = (1.3, 1.75), (2.15, 1.6)  # for one regime, and for several
SLOW_LEAST = 2.35  # the least such limit with several regimes, whose misfit keeps t's spread well under 1
NONLINEAR_MARGIN = 2.0  # on fast tests and on chi, with several regimes: no record shows all such a plant does
LIMIT_SIGMAS = 6.0  # a limit is taken to be this many true standard errors

# Relearning
LEVEL_SAMPLES = 129  # a level that holds for fewer than half of these is noise
SAME_LEVEL = 2.0  # times the scatter about it

# Beyond the training range
EXTRAPOLATING = 0.5  # deviations outside the range, at which the section says so
SLOPE_ERROR = 0.08  # of a well-measured slope, outside the range that it was measured on
SLOPE_BEND = 0.3  # of the difference between a regime's slope and that of the plant as a whole
LINEARISATION_ERROR = 0.15  # deviations of every residual, per deviation that the equations put an output out of range
SLOPE_ERROR_LEFT = 0.15  # of those errors, however much has been learned
LEARNED_ERROR = 0.3  # of a learned slope, which may have been a passing transient
LEARNING_BOUND = 3.0  # times those errors: the most that learning may change a slope
LEARNING_ENDS = 0.1  # of a relation's variance: with less doubt than this, a region has been learned
UNANSWERED_SIGMAS = 2.0  # nothing is learned while an input that is out of range looks this much like a fault
LEARN_EVERY = 64  # samples
INDEPENDENT_AFTER = 256  # samples, for learning
STAND_IN_ERROR = 0.6  # of a held input's deviation, or of the scatter of a missing output's estimate
HELD_INPUT_ERROR = 1.0  # deviations: how far an input may have moved from the value that stands in for it
USEFUL_SENSITIVITY = 0.15  # of a tag's usual sensitivity; with less, it counts as unchecked

# Explanations
SIGNIFICANT = 8.0  # log-likelihood ratio: four standard errors
UNEXPLAINED = 0.3  # of a sudden change's energy that its suspect may leave; about 33 degrees
UNEXPLAINED_SLOW = 0.05, 0.15  # the same for a gradual one: on an output, whose signature is exact, and on an input
LEAST_INFORMATION = 0.1  # 1 / deviations^2: a prior on sizes, or a tag that hardly matters could explain anything
SIGNATURE_ERROR = 0.05  # of a fault's effect: no signature is exact
TEMPERATURE = 2.0  # divides log odds; borne out by the reliability table in docs/results/accuracy.md
JUMP = 4.0  # times an input's usual change: if the outputs do not follow, that is a fault of known size
JUMP_LEAST = 0.3  # deviations: a smaller jump may be a controller's echo of measurement noise
JUMP_RATIO = 0.45  # from which such a jump is looked into
JUMP_SUPPORT = 4.5  # log odds that the jump itself, and the high-gain residuals, must each give to such a fault
ZERO_SIGMAS = 5.0  # a reading of zero is one hypothesis and not a range of them, so this much contradiction will do
ZERO_TRUTH = 0.25  # deviations that the true value must then be from zero: many instruments cut off small values

# The life cycle
RELEASE = 0.6  # ratio down to which a change that has lasted stays open, so that it does not flicker
HOLD = 0.95  # ratio down to which a standing fault is borne out; its tracked size does not flicker
UNMISTAKABLE = 2.0  # ratio: plants make small steps of their own, so only such a step outlasts its tests
SETTLE_AFTER = 4  # samples for which an explanation must hold before anything is built on it
CONFIRM_AFTER = 16  # samples for which it must hold to stand; twice as many while it has a rival
TRACK_EVERY = 8  # samples between looks at a standing fault
SIZE_WANDER = 0.14  # of a standing fault's size, between looks
GROWN = 1.5  # times its first size: a bias that creeps this far is a drift
GAIN_MEMORY = 1024  # samples over which a fault's error is regressed on its reading
GAIN_RANGE = 0.25, 4.0  # reading over truth: beyond, a correction would only amplify noise
GAIN_AFTER = 128  # samples: over fewer, model error easily passes for a gain error
GAIN_FITS_BETTER = 0.25, 0.7  # of the other kind's squared misfit, for the kind to change: until then, and afterwards
FADE_AFTER = 256, 64  # samples for which a step stands unconfirmed: on a tag that slow views hardly see, and on others
RELAPSE_WITHIN = 256  # samples: a third fault on a tag, each so soon after the last, is an erratic instrument
MOST_FAULTS = 3  # in a section at one time; more are the process

# Certainty
WITNESSED = 0.7  # of a tag's variance that the others must explain, without any one of them
CLEAR_ANGLE_DEG = 25.0  # a suspect whose signature is nearer is never ruled out, since signatures are fitted
NAMED_BEFORE = 0.15  # the least odds of a suspect that was named just before this one
FAR_OUT = 3.0  # deviations beyond the range: just after another tag goes so far, or returns, the model may be wrong
CLEAR_OFFSET = 2.0  # standard errors, from which a tag's offset is allowed for in the others'
WITNESS_SHARE = 0.25  # of the weightiest witness's say in a suspect's true value, for another to be listed
SHOWS_ON = 0.3  # of an upset's clearest effect on a tag, for another tag to be listed
