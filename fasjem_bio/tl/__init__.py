"""The public calls on an AnnData. Each loads on its first use, by way of the package."""
