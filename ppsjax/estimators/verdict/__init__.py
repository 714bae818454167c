"""What `ok` means, for every estimator. Three questions are asked of a fit:

- Is anything there? See `detection`.
- How well is it known? See `covariance` and `wander`.
- Could it be something else? See `competitors` and `lock`.

The answers go into `findings`, which gives the status.
"""
