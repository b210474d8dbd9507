"""The objects that the settings of a command or a study describe, and which settings have an effect."""
