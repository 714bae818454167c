"""The maximum-likelihood fit of any signal model, within ranges of its unknowns."""
