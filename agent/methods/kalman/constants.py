"""The constants that the verdicts depend on, each with its unit and reason. One set serves all plants.

A "deviation" is a tag's standard deviation in training. A "ratio" is a test over its limit, so above 1 is abnormal.
`benchmarks/accuracy/ablation.py` neutralises each mechanism through these.
"""

# Regimes
MOST_REGIMES = 8  # more cost time at every sample, and predicted no better
REGIME_GAIN = 0.05  # in the log variance of held-out offsets, by which each doubling of the regimes must pay
FIXED_GAIN = 0.3  # the same for relations that cannot learn on
CHANGE_MEMORY = 4  # samples over which a reading's recent change is summed
TAILS = 4.0  # degrees of freedom of Student's t, by which a sample that fits no regime is discounted
FAINT = 0.002  # of a slow input's mean: a slope that is fitted to a smaller deviation is chance

# Model error
FLOOR = 0.005  # deviations: no relation is held to be better than this
SLOPE_ERROR = 0.1  # deviations of model error, for each deviation that a tag is beyond the range that is known
SIGNATURE_ERROR = 0.15  # of a fault's effect, since the signatures are fitted too
NOISE_LEFT = 0.1  # of a sample's variance, that is taken to outlast an average over the horizon
WANDER = 4.0  # the power of an offset's persistence, by which a short record's error is carried on to a day

# The ladder
RUNGS = 5  # time scales, in equal ratios from one sample to the horizon
HORIZON_S = 86_400.0  # the longest: a day evens out the daily cycle
HORIZONS_MEASURED = 16  # a record must hold so many, or the horizon is shortened to fit
LEAST_HORIZON = 24  # samples: fewer average too little
LOOK_EVERY = 8  # samples between looks, while no innovation is large
REVIEW_EVERY = 64  # samples between looks that the cheap tests cannot spare, or a quarter of the horizon if less
FILTER_MEMORY = 128  # samples: no start or step is followed through the filters for longer

# Limits
HEAVY_TAILS = 0.4  # the power of the innovations' kurtosis over a Gaussian's, by which the brief limits rise
NO_TOLERANCE = 1.15  # on the limits of a tag that has no tolerance, since significance is then the only hurdle
BYSTANDER = 2.5  # the same where other tags have one: those without are mostly weather or settings, there to explain
GUARD = 0.5  # standard errors by which a size must pass the tolerance, on the longest rung
RELEASE = 0.7  # ratio down to which a fault stands, so that it does not flicker

# Steps
WINDOW = 16  # samples in which an onset is sought, and as many before them that give the noise
UNMISTAKABLE = 1.5  # ratio from which a step needs no support from the ladder: plants make steps of their own
OWN_JUMP = 10.0  # the LLR from an input's own jump that is support enough
LEAST_STEP = 0.2  # deviations: a smaller one is left to the ladder, as quiet spells make small steps look large
STEP_LIFE = 256  # samples for which an unmistakable step stands, though the ladder does not bear it out

# Faults
MOST_FAULTS = 3  # in a section at one time; more are the process
ANOTHER = 1.5  # ratio for a slow fault beside another, since the model has stopped learning
TOGETHER = 0.2, 0.5  # of a slow fault's LLR, by which a second makes both an upset: without tolerances, and with
PATIENCE = 3.0  # horizons for which a fault that was borne out stands, while nothing can be seen of it

# Learning
QUARANTINE = 2  # horizons without an alarm that must follow one before it is learned
BASELINE_MEMORY = 10  # horizons over which the baseline follows the seasons
MODEL_MEMORY = 100  # horizons that a regime and the model error remember
ANCHOR_MARGIN = 1.4  # on the limit of the test against the first model, which no record measured over seasons
ANCHOR_TOLERANCES = 3.0  # the same on the tolerance

# Certainty
TEMPERATURE = 2.5  # divides the ladder's log odds, since its errors are not Gaussian
WITNESSED = 0.25  # deviations to which the others must give a tag's offset, without any one of them
SURE = 3.0  # times its limit, that a fault must reach to be definite: seasons and plants make small ones too
