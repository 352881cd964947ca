"""What is marginalised, and the model that is left."""
