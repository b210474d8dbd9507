"""Drawing problems: layouts, fading and estimation error."""
