"""From the settings of a command or a study to objects, and which settings have an effect."""
