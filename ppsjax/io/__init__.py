"""Files to samples and a sample rate. Nothing here imports JAX."""
