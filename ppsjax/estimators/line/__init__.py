"""One line through a long record: a ridge on the trellis, then a Kalman smoother on its phase."""
