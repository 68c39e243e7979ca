"""From a job to finished lanes, and from those to a posterior."""
