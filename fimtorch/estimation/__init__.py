"""From pilots to an estimate of the channel, and to the channels that they leave possible."""
