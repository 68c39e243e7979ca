"""What is needed only to read files of earlier formats."""
