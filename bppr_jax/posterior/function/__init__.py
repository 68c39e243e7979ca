"""The fitted function, through which every prediction, analysis and export reads f."""
