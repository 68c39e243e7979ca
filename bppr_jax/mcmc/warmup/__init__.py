"""What warm-up does besides Markov steps: it optimises a fixed kernel, and decides when to end."""
