"""What a call of `fit` asked for, and the job that results: checked data and complete options."""
