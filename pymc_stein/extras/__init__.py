"""Classical methods that nothing else in the package uses."""
