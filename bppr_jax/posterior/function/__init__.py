"""The fitted function f: its posterior draws as basis expansions, and their evaluation."""
