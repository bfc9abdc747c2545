"""What a user would do without us. Each peer converts a task's model to int8, and opens it as that task calls it."""
