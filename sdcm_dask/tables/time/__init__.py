"""When things happened, and the tables as they stood at one moment."""
