"""The reversible-jump sampler, its initial values and its warm-up.

A step proposes a term for one slot. A sweep is a run of steps and then a Gibbs step. A chunk is a
run of sweeps in one call of a compiled function. A chain has one replica for each temperature.

A term is a ridge function or a box, and a slot is a place for one in a chain's padded arrays.
"""
