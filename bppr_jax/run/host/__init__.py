"""This machine: its cores, its cache folder, and safe writing."""
