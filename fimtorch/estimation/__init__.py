"""Channel estimation: an estimate from pilots, and the channels that those leave possible."""
