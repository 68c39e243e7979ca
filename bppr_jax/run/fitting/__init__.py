"""From a job to finished chains, and from those to a posterior."""
