"""Files that hold one stream of samples: raw IQ, SigMF and audio. Each is read in parts."""
