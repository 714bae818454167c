"""The statuses in words. This file does not import JAX."""

# The codes are these positions. They are stored in results, so only ever append.
MESSAGES = {
    "OK": "the fit can be trusted",
    "NO_DATA": "too few samples are left that are neither missing (NaN) nor zero; check the range",
    "NOT_FINITE": "the record or its settings hold infinite or invalid values; "
    "mark bad samples with NaN",
    "MISSING_SAMPLES": "this method cannot skip missing (NaN) samples; use the default or a filter",
    "NO_SIGNAL": "no signal of this order was found above the noise; check the order and the "
    "range, use more samples, or use the default method if you have not",
    "LOST_LOCK": "the fit does not follow the signal over the whole record; trim the record to "
    "one chirp, raise the order, or use the default method if you have not",
    "LIKELY_TWIN": "a twin with far-off coefficients fits almost as well, so trust the waveform "
    "but not the coefficients; use more samples or a lower order",
    "PRECISION_LIMIT": "floating-point coefficients cannot hold this phase over so many samples; "
    "shorten the record or lower the order",
    "SEARCH_LIMIT": "the exact search ran out of nodes; raise max_nodes or use the K-best search",
    "TEMPORAL_ALIAS": "the array cannot tell this signal from its aliases, so the in-band alias is "
    "returned unless another is clearly likelier; if you know the band, pass carrier",
    "SPATIAL_ALIAS": "the sensors are too far apart for this frequency, so another direction "
    "fits too; use a closer spacing",
}
