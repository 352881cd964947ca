"""The module that tables pickled by release e630d8d name."""
