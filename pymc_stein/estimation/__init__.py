"""From a trace and a statistic to an estimate, with its error bar and its warning."""
