"""What one fit says."""
