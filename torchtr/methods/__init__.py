"""The methods that carry a run from one step to the next. `base` says what the driver may ask of one.

`trust_region` takes the steps of `algorithm/` through a `run`, and `minibatch` those of `stochastic/` through
a `trainer`. The `detector` tells when the first is being given minibatches.
"""
