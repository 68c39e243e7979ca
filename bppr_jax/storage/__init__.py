"""Model files and checkpoints, in one format: a checkpoint is a fit that may be unfinished."""

from bppr_jax.storage.models import FinishedFit, load_saved, save_batch, save_fit

__all__ = ["FinishedFit", "load_saved", "save_batch", "save_fit"]
