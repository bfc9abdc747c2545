"""From the user's data to calls of the model."""
