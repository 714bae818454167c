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
    "LOST_LOCK": "the fit does not follow the signal over the whole record; raise the order or "
    "change the model, trim the record to one chirp, use the default method, or use decompose",
    "LIKELY_TWIN": "an answer with far-off values fits almost as well, so trust the waveform but "
    "not the values; use more samples, a lower order, narrower ranges or, with gaps, a band",
    "PRECISION_LIMIT": "floating-point coefficients cannot hold this phase over so many samples; "
    "shorten the record, lower the order, or turn on x64 if it is off",
    "SEARCH_LIMIT": "the search could not cover all that it was asked to; narrow the ranges or, in "
    "an exact lattice search, raise max_nodes or use the K-best search",
    "TEMPORAL_ALIAS": "the array cannot tell this signal from its aliases, so the in-band alias is "
    "returned unless another is clearly likelier; if you know the band, pass carrier",
    "SPATIAL_ALIAS": "another direction fits too, as a grating lobe does when the sensors are "
    "too far apart for the frequency; use a closer spacing or a wider sweep",
    "LEFT_BEHIND": "the phase moves faster than the tracker can follow; raise step_variance (or "
    "the loop's gain), or take out a steady frequency first",
    "NOT_PLANE": "the wavefront is not plane, so the direction is only a guide; the source may be "
    "near, or the sensors' positions or phases wrong; use a smaller part of the array",
    "END_SLIP": "a fit that slips a cycle near one end is almost as likely, so trust only the "
    "middle of the record; use more samples or a lower order",
    "WANDERS": "the phase strays too far from any polynomial of this order for an interval to "
    "hold; raise the order, fit a shorter part, or use decompose, which follows any smooth law",
    "UNRESOLVED": "two components run so close that either may hold a part of the other, so trust "
    "their sum but not each track; give the order if you know it, narrow the band, or use more "
    "samples",
    "DISTORTED": "the magnitude depends on the phase, or the samples take too few values, so the "
    "receiver has bent the phase; correct its offset, its balance of I and Q, or its gain",
    "BURST": "a component is a click or a burst, which may be noise, so its frequency is NaN; "
    "trust the others, and if the noise is impulsive pass ImpulsiveNoise()",
    "AT_EDGE": "an unknown is at the edge of its range, so the best fit may lie outside; widen "
    "that range, or leave the unknown out if the record cannot measure it",
}
