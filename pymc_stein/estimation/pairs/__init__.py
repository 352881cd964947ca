"""The exchangeable pairs: from a draw, where one move can go, and what it does to a statistic."""
