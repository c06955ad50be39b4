"""Random chains, checked against methods that share no code with diffchain."""
