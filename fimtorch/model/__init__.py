"""The physics: steering vectors, channels, rates, and the problem and solution records."""
