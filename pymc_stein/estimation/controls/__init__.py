"""The families of control variates."""
