"""Whether the chains have converged, judged on f itself: σ can agree while predictions do not."""
