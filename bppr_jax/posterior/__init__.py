"""Reading a finished fit: prediction, diagnostics, effects, sensitivity and export."""
