"""`parinv tune`: from a job to the same job with fitted keys."""
