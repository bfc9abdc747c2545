"""What makes a compressed model work inside other libraries."""
