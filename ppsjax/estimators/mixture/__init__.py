"""The one model: an offset, components on their extents, and noise, under one score."""
