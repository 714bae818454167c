"""Compiling is most of this suite's time, so XLA is asked to work less. Results are the same."""

import os
from importlib.metadata import version

# Each option's value here, and as users get it.
_OPTIONS = {
    "xla_backend_optimization_level": (0, 3),
    "xla_disable_hlo_passes": ("tree_reduction_rewriter", ""),
}
if version("jax").startswith("0.10."):  # Later versions abort on this one.
    _OPTIONS["xla_cpu_use_fusion_emitters"] = (False, True)

AS_FOR_USERS = {name: usual for name, (_, usual) in _OPTIONS.items()}


def hurry():
    """For this process, if JAX has not yet started, and for its children."""
    flags = (f" --{name}={str(quick).lower()}" for name, (quick, _) in _OPTIONS.items())
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + "".join(flags)

    from ppsjax.runtime import compiling, staging

    # The searches for weak records would crawl with no optimising at all.
    staging._run = compiling.compiled(staging._on_the_batch, large=True)
