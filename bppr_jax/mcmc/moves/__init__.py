"""The moves of a ridge and of τ. A ridge's move only proposes; `step` scores them all."""
