"""What a fit says about its inputs: effects, sensitivity, activity and single ridges."""
