"""Where chains start, and the quick classical fits that suggest it. They change no prior."""
