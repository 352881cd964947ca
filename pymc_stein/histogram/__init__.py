"""The whole law of a statistic: its transition matrix, tilting and flat runs."""
