"""The shelf models: the hidden Markov model of Montoya and Gonzalez (2019), and the default that grew from it."""
