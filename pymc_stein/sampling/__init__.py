"""Calls that make a trace or a model: ``sample``, ``explain``, ``marginalize``, ``recover``."""
