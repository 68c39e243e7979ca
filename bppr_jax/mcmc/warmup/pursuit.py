# ALIAS -> delete this module
from typing import Any

from bppr_jax.mcmc.initialisation import gradient_pursuit
from bppr_jax.mcmc.initialisation.screening import screen_inputs


# ALIAS -> gradient_pursuit.pursue, with task.proposal_weights.input_weights after the problem
def pursue(structure: Any, slots: int, problem: Any, *rest: Any) -> Any:
    return gradient_pursuit.pursue(structure, slots, problem, screen_inputs(problem), *rest)
