"""All that happens to a chain before it samples and is no Markov step."""
