# ALIAS -> delete this module
from bppr_jax.run.engine.tasks import Progress, Task
from bppr_jax.run.engine.tasks import RunOfDraws as Stretch

__all__ = ["Progress", "Stretch", "Task"]
# ALIAS -> Progress is run.engine.tasks.Progress
# ALIAS -> Task is run.engine.tasks.Task
# ALIAS -> Stretch is run.engine.tasks.RunOfDraws
