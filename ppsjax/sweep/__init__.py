"""Monte Carlo studies: specs, the runner, and stored results."""
