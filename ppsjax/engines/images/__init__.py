"""Mathematics on one image."""
