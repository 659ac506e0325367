"""What the numbers are, and how they become residuals."""
