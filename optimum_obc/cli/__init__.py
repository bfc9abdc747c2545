"""What `optimum-cli obc` does once its arguments are parsed."""
