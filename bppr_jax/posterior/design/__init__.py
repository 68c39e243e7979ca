"""The choice of a simulator's next runs."""
