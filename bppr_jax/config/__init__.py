"""What was asked, and the job that it resolves to."""
