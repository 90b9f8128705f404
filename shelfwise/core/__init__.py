"""What every model shares: `Model`, `Fit`, priors, and the saved format."""
